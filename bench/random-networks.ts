// Draws networks of random widths, groups, kernels and activations, and lists any that come out slower, with a device's cost
// model and with the default one.
// Usage: random-networks.ts [COUNT] [FIRST_SEED] [DEVICE]

import { createUniformNoise } from '../src/common/math.js';
import { Graph } from '../src/ir/graph/graph.js';
import type { Value } from '../src/ir/graph/node.js';
import { product, Tensor } from '../src/ir/graph/tensor.js';
import { encodeGraph } from '../src/ir/onnx/write.js';
import { type DeviceSpeedups, measureDeviceSpeedups, summarizeDeviceSpeedups } from './device-speedups.js';

const [count = 40, firstSeed = 1] = process.argv.slice(2, 4).map(Number);
const device = process.argv[4];
const SAMPLES = 12;
const DRAWS_PER_NETWORK = 16;

const ACTIVATIONS: Record<string, (graph: Graph, x: Value) => Value> = {
  Relu: (graph, x) => graph.op('Relu', [x]),
  Relu6: (graph, x) => graph.op('Clip', [x, graph.scalar(0), graph.scalar(6)]),
  LeakyRelu: (graph, x) => graph.op('LeakyRelu', [x]),
  HardSwish: (graph, x) => graph.op('HardSwish', [x]),
  SiLU: (graph, x) => graph.op('Mul', [x, graph.op('Sigmoid', [x])]),
  Gelu: (graph, x) => graph.op('Gelu', [x]),
  Tanh: (graph, x) => graph.op('Tanh', [x]),
};

/** Builds three inverted residual blocks, whose sizes and activation the seed decides. */
function buildRandomNetwork(seed: number): { model: Uint8Array; dims: number[]; description: string } {
  // Neighbouring seeds would give related draws, so each network takes its own stretch of one sequence.
  const draws = [...createUniformNoise(DRAWS_PER_NETWORK * (seed + 1), 1, 0.5).subarray(-DRAWS_PER_NETWORK)];
  const pick = <T>(items: readonly T[]): T =>
    items[Math.min(items.length - 1, Math.floor(((draws.pop() ?? 0) + 0.5) * items.length))];
  const width = pick([8, 12, 16, 24, 32, 40, 48, 64, 96, 128]);
  const side = pick(width > 48 ? [7, 14, 28] : [14, 28, 56, 80]);
  const wide = width * pick([1, 2, 4]);
  const groups = pick([1, 2, 4, wide / 4, wide, wide]);
  const kernel = pick([
    [3, 3],
    [3, 3],
    [5, 5],
    [7, 7],
    [1, 7],
  ]);
  const dilation = pick([1, 1, 1, 2]);
  const activation = pick(Object.keys(ACTIVATIONS));

  const graph = new Graph(20);
  const dims = [1, width, side, side];
  let layers = 0;
  const conv = (x: Value, from: number, to: number, kernelShape = [1, 1], group = 1): Value => {
    const shape = [to, from / group, ...kernelShape];
    const weight = Tensor.from(
      'float32',
      createUniformNoise(product(shape), ++layers, Math.sqrt((4 * to) / product(shape))),
      shape,
    );
    const pads = [...kernelShape, ...kernelShape].map((size) => dilation * (size >> 1));
    return graph.op('Conv', [x, graph.constant(weight)], {
      group,
      pads,
      dilations: kernelShape.map((size) => (size > 1 ? dilation : 1)),
    });
  };
  const activated = (x: Value): Value => ACTIVATIONS[activation](graph, x);
  let x = graph.addInput('x', { type: 'float32', dims });
  for (let block = 0; block < 3; block++)
    x = graph.op('Add', [
      x,
      conv(activated(conv(activated(conv(x, width, wide)), wide, wide, kernel, groups)), wide, width),
    ]);
  graph.addOutput(Object.assign(x, { declared: { type: 'float32', dims } }));
  const description = `${width} → ${wide} channels in ${groups} groups, ${kernel.join('×')} at dilation ${dilation}, ${side}×${side}, ${activation}`;
  return { model: encodeGraph(graph), dims, description };
}

const all: DeviceSpeedups[] = [];
for (let seed = firstSeed; seed < firstSeed + count; seed++) {
  const { model, dims, description } = buildRandomNetwork(seed);
  const calib = Array.from({ length: SAMPLES }, (_, sample) => ({
    x: { type: 'float32' as const, dims, data: createUniformNoise(product(dims), 1000 + sample, 1) },
  }));
  all.push(await measureDeviceSpeedups(`${seed}: ${description}`, model, { calib, task: 'none', device }, calib[0]));
}
console.log(summarizeDeviceSpeedups(all));
