/** Detects how ONNX Runtime behaves on this CPU, by loading or running tiny models. `tune` stores the results with its cost model. */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { withSession } from '../../backends/runtime/session.js';
import { FAST_INT8_CONV_CHANNELS, X64_CONV_OUTPUT_MULTIPLE } from '../../backends/targets/channel-multiples.js';
import type { Choice } from '../../common/api/choices.js';
import { CHOICES } from '../../common/api/choices.js';
import type { Job } from '../../common/job.js';
import { createUniformNoise } from '../../common/math.js';
import { countKernels, listOptimizedNodes } from '../../evaluation/kernels/kernels.js';
import { ROUGH_TIMING, timeModels } from '../../evaluation/speed/latency.js';
import { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { product, Tensor, type TensorData } from '../../ir/graph/tensor.js';
import { addQdqPair, addQuantizedConv } from './kernel-benchmarks.js';
import { NetworkBuilder } from './network-builder.js';

/**
 * Detects the channel block size of the runtime's NCHWc float Convs, or 1 if it does not use that layout.
 * The runtime pads a Conv's output channels to a whole block, so a Conv with 4 output channels ends up with exactly one block.
 */
export async function detectFloatChannelBlock(): Promise<number> {
  const net = new NetworkBuilder([1, 64, 8, 8]);
  net.graph.addOutput(net.conv(net.input, { inputChannels: 64, outputChannels: 4 }));
  const nodes = await listOptimizedNodes(net.graph, 'all');
  const blockedConv = nodes.find(({ domain, type }) => type === 'Conv' && /nchwc/.test(domain));
  const paddedWeights = blockedConv?.inputs[1]?.constant;
  return paddedWeights?.dims[0] ?? 1;
}

/**
 * Detects whether integer kernels add pairs of products in a saturating int16, as x64 CPUs without VNNI do.
 * It multiplies the largest uint8 inputs by the largest int8 weights, and checks the sum.
 */
export async function detectInt16Saturation(): Promise<boolean> {
  const matrixSize = 64;
  const opset = 13;
  const graph = new Graph(opset);
  const weights = graph.constant(
    Tensor.from('int8', new Int8Array(matrixSize * matrixSize).fill(127), [matrixSize, matrixSize]),
  );
  const outputName = graph.addOutput(graph.op('MatMulInteger', [graph.addInput('x', { type: 'uint8' }), weights]));
  const x: TensorData = {
    type: 'uint8',
    dims: [matrixSize, matrixSize],
    data: new Uint8Array(matrixSize * matrixSize).fill(255),
  };
  const outputs = await withSession(graph, {}, (session) => session.run({ x }));
  return outputs[outputName].data[0] !== matrixSize * 255 * 127;
}

/** Detects whether all Convs still fuse into integer kernels when an activation of this type has two consumers. */
export async function detectConvFusion(activationType: Choice<'activationType'>): Promise<boolean> {
  const net = new NetworkBuilder([1, 16, 8, 8], activationType);
  const { graph } = net;
  const addConv = (x: Value, kernelPositions: number): Value =>
    addQuantizedConv(net, x, { inputChannels: 16, outputChannels: 16, groups: 1, kernelPositions });
  const sharedActivation = addConv(addQdqPair(net, net.input), 1);
  for (const kernelPositions of [1, 9]) graph.addOutput(addConv(sharedActivation, kernelPositions));
  return (await countKernels(graph)).floatConvs === 0;
}

/** A form of a network counts as faster only with this speed-up, which is beyond the noise of a short timing. */
const MIN_CLEAR_SPEEDUP = 1.1;
/** The side of the feature maps on which Convs are compared, in pixels. */
const PROBE_SIDE = 40;

/** Returns a chain of int8 1×1 Convs with these channel counts, the first of which is the input's. */
function buildConvChain(channelCounts: readonly number[], activationType: Choice<'activationType'>): Graph {
  const net = new NetworkBuilder([1, channelCounts[0], PROBE_SIDE, PROBE_SIDE], activationType);
  let x = addQdqPair(net, net.input);
  for (const [index, outputChannels] of channelCounts.slice(1).entries())
    x = addQuantizedConv(net, x, {
      inputChannels: channelCounts[index],
      outputChannels,
      groups: 1,
      kernelPositions: 1,
    });
  net.graph.addOutput(x);
  return net.graph;
}

/** Returns whether the second of two such chains is clearly faster than the first. */
async function isSecondFaster(chains: [Graph, Graph], job: Job): Promise<boolean> {
  const feeds = chains.map(({ inputs: [input] }): NamedTensors => {
    const dims = input.declared?.dims?.map(Number) ?? [];
    return { x: { type: 'float32', dims, data: createUniformNoise(product(dims), 1, 1) } };
  });
  const [, { speedup }] = await timeModels(chains, feeds, ROUGH_TIMING, job);
  return speedup > MIN_CLEAR_SPEEDUP;
}

/**
 * Lists the activation types with which Convs fuse, the fastest first. On ARM64, 1×1 Convs get the symmetric dot-product kernel
 * only with int8 activations, and whether that beats the kernel for uint8 depends on the chip.
 */
export async function rankActivationTypes(job: Job): Promise<Choice<'activationType'>[]> {
  const types: Choice<'activationType'>[] = [];
  for (const type of CHOICES.activationType) if (await detectConvFusion(type)) types.push(type);
  if (types.length < 2) return types;
  const [first, second] = types.map((type) => buildConvChain([32, 192, 32, 192, 64, 384, 64], type));
  return (await isSecondFaster([first, second], job)) ? types.toReversed() : types;
}

/**
 * Detects the multiple of output channels that the fast int8 Conv kernel needs. It is a whole tile if Convs with half a tile
 * fewer channels are the slower ones.
 */
export async function detectConvOutputMultiple(activationType: Choice<'activationType'>, job: Job): Promise<number> {
  const { outputTileSize } = FAST_INT8_CONV_CHANNELS;
  const [partial, whole] = [3.5, 4].map((tiles) =>
    buildConvChain(Array(9).fill(tiles * outputTileSize), activationType),
  );
  return (await isSecondFaster([partial, whole], job)) ? outputTileSize : X64_CONV_OUTPUT_MULTIPLE;
}

/** Detects whether the runtime fuses a HardSwish into the float Conv before it. An unfused one may be decomposed, leaving a Mul. */
export async function detectHardSwishFusion(): Promise<boolean> {
  const net = new NetworkBuilder([1, 16, 8, 8]);
  const addConv = (x: Value): Value => net.conv(x, { inputChannels: 16, outputChannels: 16 });
  net.graph.addOutput(addConv(net.graph.op('HardSwish', [addConv(net.input)])));
  const nodes = await listOptimizedNodes(net.graph, 'all');
  return !nodes.some(({ type }) => type === 'Mul' || type === 'HardSwish');
}
