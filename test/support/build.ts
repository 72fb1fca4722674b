import { Graph } from '../../src/ir/graph/graph.js';
import { product, Tensor } from '../../src/ir/graph/tensor.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';

/** Seeded numbers, so that every run sees the same. */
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

/** Builds small models in memory. */
export class Net {
  constructor({ opset = 13, shape = [1, 16, 8, 8], seed = 1 } = {}) {
    this.graph = new Graph(opset);
    this.random = random(seed);
    this.x = this.input('x', shape);
  }

  input(name, dims, type = 'float32') {
    const value = Object.assign(this.graph.define(name), { pinned: true, declared: { type, dims } });
    this.graph.inputs.push(value);
    return value;
  }

  floats(values, dims = undefined) {
    return typeof values === 'number'
      ? this.graph.scalar(values)
      : this.graph.constant(Tensor.from('float32', values, dims));
  }

  ints(values) {
    return this.graph.ints(values);
  }

  /** `gain` scales the entries, by their index on the first axis. */
  noise(dims, gain = (_row) => 1) {
    const row = product(dims.slice(1));
    const values = this.random
      .normals(product(dims))
      .map((v, i) => (v * gain(Math.floor(i / row))) / Math.sqrt(dims.length > 1 ? row : 10));
    return this.floats(values, dims);
  }

  /** A bare number among the inputs is a float scalar. */
  op(type, inputs, attributes = {}) {
    const node = this.graph.add(
      type,
      [inputs].flat().map((input) => (typeof input === 'number' ? this.floats(input) : input)),
      attributes,
    );
    node.name = node.id;
    return node.output;
  }

  conv(x, { from = 16, to = 16, k = 3, group = 1, gain = undefined, ...attributes } = {}) {
    const padding = attributes.auto_pad ? {} : { pads: Array(4).fill(k >> 1) };
    return this.op('Conv', [x, this.noise([to, from / group, k, k], gain), this.noise([to], gain)], {
      group,
      ...padding,
      ...attributes,
    });
  }

  block(x, options = {}) {
    return this.op('Relu', this.conv(x, options));
  }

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

  split(x, count, attributes, ...more) {
    const node = this.op('Split', [x, ...more], attributes).producer;
    for (let i = 1; i < count; i++) node.setOutput(i, this.graph.createValue('Split'));
    return node.results;
  }

  /** The model's bytes. */
  finish(...outputs) {
    for (const output of outputs) {
      output.declared ??= { type: 'float32' };
      this.graph.addOutput(output);
    }
    return encodeGraph(this.graph);
  }
}

/** `make` gets the net and its input, and returns the outputs. */
export function model(make, options = {}) {
  const net = new Net(options);
  return net.finish(...[make(net, net.x)].flat());
}

export const float = (value) => ({ float: value });
