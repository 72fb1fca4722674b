/** Builds small FP32 networks with reproducible random weights, for timing kernels and probing the runtime. */

import type { Choice } from '../../common/api/choices.js';
import { createUniformNoise } from '../../common/math.js';
import { Graph } from '../../ir/graph/graph.js';
import type { DeclaredDim, Value } from '../../ir/graph/node.js';
import { product, Tensor } from '../../ir/graph/tensor.js';
import { encodeGraph } from '../../ir/onnx/write.js';

/** The shape and weight initialization of a 2-D Conv with a square kernel and "same" padding. */
interface ConvOptions {
  inputChannels: number;
  outputChannels: number;
  kernelSize?: number;
  groups?: number;
  stride?: number;
  /** The gain of the weight initialization, as in `torch.nn.init`. */
  gain?: number;
}

const OPSET = 21;
/** The standard deviation of a Conv's random bias. */
const BIAS_STANDARD_DEVIATION = 0.1;

/** A graph under construction, with one float input named `x`. */
export class NetworkBuilder {
  readonly graph = new Graph(OPSET);
  readonly input: Value;
  #seed = 0;

  /** @param activationType The type of the network's quantized activations. */
  constructor(
    inputDims: DeclaredDim[],
    readonly activationType: Choice<'activationType'> = 'uint8',
  ) {
    this.input = this.graph.addInput('x', { type: 'float32', dims: inputDims });
  }

  /** Adds a constant with Kaiming-uniform values, whose standard deviation is `gain` / √fan-in. */
  weights(dims: number[], gain = 1): Value {
    const fanIn = product(dims.slice(1));
    const values = createUniformNoise(product(dims), ++this.#seed, gain * Math.sqrt(3 / fanIn));
    return this.graph.constant(Tensor.from('float32', values, dims));
  }

  /** Adds a Conv with a bias. */
  conv(
    x: Value,
    { inputChannels, outputChannels, kernelSize = 1, groups = 1, stride = 1, gain = 1 }: ConvOptions,
  ): Value {
    const attributes = { group: groups, pads: new Array<number>(4).fill(kernelSize >> 1), strides: [stride, stride] };
    const weights = this.weights([outputChannels, inputChannels / groups, kernelSize, kernelSize], gain);
    const bias = this.weights([outputChannels], BIAS_STANDARD_DEVIATION);
    return this.graph.op('Conv', [x, weights, bias], attributes);
  }

  /** Adds a Conv and a Relu. The default gain of √2 keeps the activations' magnitude through a deep stack. */
  convRelu(x: Value, options: ConvOptions): Value {
    return this.graph.op('Relu', [this.conv(x, { gain: Math.SQRT2, ...options })]);
  }

  /** Makes `output` the graph's float output, and returns the model as ONNX bytes. */
  finish(output: Value): Uint8Array {
    this.graph.addOutput(Object.assign(output, { declared: { type: 'float32' } }));
    return encodeGraph(this.graph);
  }
}
