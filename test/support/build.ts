/** Builds small ONNX models with seeded random weights. */

import { Graph } from '../../src/ir/graph/graph.js';
import { product, Tensor } from '../../src/ir/graph/tensor.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';

/** Returns a seeded xorshift32 generator, so that every run draws the same numbers. */
export function random(seed) {
  let state = Math.imul(seed + 1, 2654435761) >>> 0 || 1;
  const uniform = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return ((state >>> 0) + 0.5) / 2 ** 32;
  };
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  const int = (count) => Math.floor(uniform() * count);
  return {
    uniform,
    normal,
    int,
    pick: (items) => items[int(items.length)],
    normals: (count) => Float32Array.from({ length: count }, normal),
  };
}

/** A builder for one graph. It starts with the input `x`, and most methods add a node and return its output. */
export class Net {
  constructor({ opset = 13, shape = [1, 16, 8, 8], seed = 1 } = {}) {
    this.graph = new Graph(opset);
    this.random = random(seed);
    this.x = this.input('x', shape);
  }

  input(name, dims, type = 'float32') {
    const value = Object.assign(this.graph.define(name), { isVisibleOutsideGraph: true, declared: { type, dims } });
    this.graph.inputs.push(value);
    return value;
  }

  /** Adds a float32 constant: a scalar for a number, and a tensor for a list. */
  floats(values, dims = undefined) {
    return typeof values === 'number'
      ? this.graph.scalar(values)
      : this.graph.constant(Tensor.from('float32', values, dims));
  }

  ints(values) {
    return this.graph.ints(values);
  }

  /** Adds a normally distributed constant, scaled by its fan-in. `gain` gives an extra factor for each index of the first axis. */
  noise(dims, gain = (_row) => 1) {
    const fanIn = product(dims.slice(1));
    const values = this.random
      .normals(product(dims))
      .map((v, i) => (v * gain(Math.floor(i / fanIn))) / Math.sqrt(dims.length > 1 ? fanIn : 10));
    return this.floats(values, dims);
  }

  /** Adds a node. A plain number among the inputs becomes a float32 scalar. */
  op(type, inputs, attributes = {}) {
    const node = this.graph.addNode(
      type,
      [inputs].flat().map((input) => (typeof input === 'number' ? this.floats(input) : input)),
      attributes,
    );
    node.name = node.id;
    return node.output;
  }

  /** Adds a k×k Conv with `from` input and `to` output channels, padded to keep its size. `gain` scales each output channel. */
  conv(x, { from = 16, to = 16, k = 3, group = 1, gain = undefined, ...attributes } = {}) {
    const padding = attributes.auto_pad ? {} : { pads: Array(4).fill(k >> 1) };
    return this.op('Conv', [x, this.noise([to, from / group, k, k], gain), this.noise([to], gain)], {
      group,
      ...padding,
      ...attributes,
    });
  }

  /** Adds a Conv and a Relu. */
  block(x, options = {}) {
    return this.op('Relu', this.conv(x, options));
  }

  /** Adds a BatchNormalization whose parameters are near the identity. */
  norm(x, channels = 16) {
    const around = (centre) => this.floats(this.random.normals(channels).map((v) => centre + 0.2 * Math.tanh(v)));
    return this.op('BatchNormalization', [x, around(1), around(0), around(0), around(1)]);
  }

  relu6(x) {
    return this.op('Clip', [x, 0, 6]);
  }

  pool(x) {
    return this.op('GlobalAveragePool', x);
  }

  /** Adds a Split, and returns its `count` outputs. */
  split(x, count, attributes, ...moreInputs) {
    const node = this.op('Split', [x, ...moreInputs], attributes).producer;
    for (let i = 1; i < count; i++) node.setOutput(i, this.graph.createValue('Split'));
    return node.results;
  }

  /** Marks the graph's outputs, and returns the encoded model. */
  finish(...outputs) {
    for (const output of outputs) {
      output.declared ??= { type: 'float32' };
      this.graph.addOutput(output);
    }
    return encodeGraph(this.graph);
  }
}

/** Returns an encoded model. `make` receives the builder and its input, and returns one output or a list of them. */
export function model(make, options = {}) {
  const net = new Net(options);
  return net.finish(...[make(net, net.x)].flat());
}

/** Marks an attribute's value as a float. A plain number would be stored as an integer. */
export const float = (value) => ({ float: value });
