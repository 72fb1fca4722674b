/** Detects how ONNX Runtime behaves on this CPU, by loading or running tiny models. `tune` stores the results with its cost model. */

import { withSession } from '../../backends/runtime/session.js';
import type { Choice } from '../../common/api/choices.js';
import { countKernels, listOptimizedNodes } from '../../evaluation/kernels/kernels.js';
import { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { Tensor, type TensorData } from '../../ir/graph/tensor.js';
import { addInt8Weights } from './kernel-benchmarks.js';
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
  const net = new NetworkBuilder([1, 16, 8, 8]);
  const { graph } = net;
  const scaleAndZeroPoint = [graph.scalar(0.02), graph.scalar(0, activationType)];
  const addQdqPair = (x: Value): Value =>
    graph.op('DequantizeLinear', [graph.op('QuantizeLinear', [x, ...scaleAndZeroPoint]), ...scaleAndZeroPoint]);
  const addQuantizedConv = (x: Value, kernelSize: number): Value =>
    addQdqPair(graph.op('Conv', [x, addInt8Weights(net, [16, 16, kernelSize, kernelSize])]));
  const sharedActivation = addQuantizedConv(addQdqPair(net.input), 1);
  for (const kernelSize of [1, 3]) graph.addOutput(addQuantizedConv(sharedActivation, kernelSize));
  return (await countKernels(graph)).floatConvs === 0;
}

/** Detects whether the runtime fuses a HardSwish into the float Conv before it. An unfused one may be decomposed, leaving a Mul. */
export async function detectHardSwishFusion(): Promise<boolean> {
  const net = new NetworkBuilder([1, 16, 8, 8]);
  const addConv = (x: Value): Value => net.conv(x, { inputChannels: 16, outputChannels: 16 });
  net.graph.addOutput(addConv(net.graph.op('HardSwish', [addConv(net.input)])));
  const nodes = await listOptimizedNodes(net.graph, 'all');
  return !nodes.some(({ type }) => type === 'Mul' || type === 'HardSwish');
}
