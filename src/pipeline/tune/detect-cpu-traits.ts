import { withSession } from '../../backends/runtime/session.js';
import type { Choice } from '../../common/api/choices.js';
import { countKernels, listOptimizedNodes } from '../../evaluation/kernels/kernels.js';
import { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { Tensor, type TensorData } from '../../ir/graph/tensor.js';
import { addInt8Weights } from './kernel-benchmarks.js';
import { NetworkBuilder } from './network-builder.js';

/** The runtime pads a float Conv's outputs to whole blocks, and 4 to the least of them. */
export async function detectFloatChannelBlock(): Promise<number> {
  const net = new NetworkBuilder([1, 64, 8, 8]);
  net.graph.addOutput(net.conv(net.input, { inputChannels: 64, outputChannels: 4 }));
  const conv = (await listOptimizedNodes(net.graph, 'all')).find(
    ({ domain, type }) => type === 'Conv' && /nchwc/.test(domain),
  );
  return conv?.inputs[1]?.constant?.dims[0] ?? 1;
}

/** Whether the largest products come out wrong. */
export async function detectInt16Saturation(): Promise<boolean> {
  const [width, graph] = [64, new Graph(13)];
  const weights = graph.constant(Tensor.from('int8', new Int8Array(width * width).fill(127), [width, width]));
  const sums = graph.addOutput(graph.op('MatMulInteger', [graph.addInput('x', { type: 'uint8' }), weights]));
  const x: TensorData = { type: 'uint8', dims: [width, width], data: new Uint8Array(width * width).fill(255) };
  const results = await withSession(graph, {}, (session) => session.run({ x }));
  return results[sums].data[0] !== width * 255 * 127;
}

/** Whether Convs fuse around a tensor of this type that two of them read. */
export async function detectConvFusion(type: Choice<'activationType'>): Promise<boolean> {
  const net = new NetworkBuilder([1, 16, 8, 8]);
  const { graph } = net;
  const grid = [graph.scalar(0.02), graph.scalar(0, type)];
  const paired = (x: Value): Value => graph.op('DequantizeLinear', [graph.op('QuantizeLinear', [x, ...grid]), ...grid]);
  const conv = (x: Value, taps: number): Value =>
    paired(graph.op('Conv', [x, addInt8Weights(net, [16, 16, taps, taps])]));
  const shared = conv(paired(net.input), 1);
  for (const taps of [1, 3]) graph.addOutput(conv(shared, taps));
  return (await countKernels(graph)).floatConvs === 0;
}

export async function detectHardSwishFusion(): Promise<boolean> {
  const net = new NetworkBuilder([1, 16, 8, 8]);
  const conv = (x: Value): Value => net.conv(x, { inputChannels: 16, outputChannels: 16 });
  net.graph.addOutput(conv(net.graph.op('HardSwish', [conv(net.input)])));
  return !(await listOptimizedNodes(net.graph, 'all')).some(({ type }) => type === 'Mul' || type === 'HardSwish');
}
