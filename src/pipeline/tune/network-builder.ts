import { Graph } from '../../ir/graph/graph.js';
import type { DeclaredDim, Value } from '../../ir/graph/node.js';
import { product, Tensor } from '../../ir/graph/tensor.js';
import { encodeGraph } from '../../ir/onnx/write.js';

/** Seeded and uniform, within ± `amplitude`. */
export function createUniformNoise(count: number, seed: number, amplitude: number): Float32Array {
  const values = new Float32Array(count);
  for (let i = 0, state = seed; i < count; i++) {
    state = (Math.imul(state, 1664525) + 1013904223) | 0;
    values[i] = (amplitude * state) / 2 ** 31;
  }
  return values;
}

interface ConvShape {
  inputChannels: number;
  outputChannels: number;
  kernelSize?: number;
  groups?: number;
  stride?: number;
  gain?: number;
}

/** A model with seeded weights. */
export class NetworkBuilder {
  readonly graph = new Graph(21);
  readonly input: Value;
  #seed = 0;

  constructor(dims: DeclaredDim[]) {
    this.input = this.graph.addInput('x', { type: 'float32', dims });
  }

  weights(dims: number[], gain = 1): Value {
    const values = createUniformNoise(product(dims), ++this.#seed, gain * Math.sqrt(3 / product(dims.slice(1))));
    return this.graph.constant(Tensor.from('float32', values, dims));
  }

  conv(
    x: Value,
    { inputChannels: from, outputChannels: to, kernelSize: taps = 1, groups = 1, stride = 1, gain = 1 }: ConvShape,
  ): Value {
    const window = { group: groups, pads: new Array<number>(4).fill(taps >> 1), strides: [stride, stride] };
    const weights = this.weights([to, from / groups, taps, taps], gain);
    return this.graph.op('Conv', [x, weights, this.weights([to], 0.1)], window);
  }

  convRelu(x: Value, shape: ConvShape): Value {
    return this.graph.op('Relu', [this.conv(x, { gain: Math.SQRT2, ...shape })]);
  }

  finish(output: Value): Uint8Array {
    this.graph.addOutput(Object.assign(output, { declared: { type: 'float32' } }));
    return encodeGraph(this.graph);
  }
}
