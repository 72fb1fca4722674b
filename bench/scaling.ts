// Measures how the time to quantize grows with the number of layers, how soon Ctrl-C takes effect, and the peak memory on a 4K input.
// Usage: scaling.ts [LAYERS]

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { withScratchFolder } from '../src/common/files.js';
import { formatBytes, formatRatio } from '../src/common/format.js';
import { createUniformNoise } from '../src/common/math.js';
import type { Value } from '../src/ir/graph/node.js';
import { product } from '../src/ir/graph/tensor.js';
import { NetworkBuilder } from '../src/pipeline/tune/network-builder.js';
import { BIN, markdownTable, timedCommand } from './harness.js';
import { writeNpy } from './write-npy.js';

const LAYERS = Number(process.argv[2] ?? 300);
const SAMPLE_DIMS = [16, 8, 8];
const SAMPLES = 16;
const CHANNELS = { inputChannels: 16, outputChannels: 16 };

const NETWORKS: Record<string, (net: NetworkBuilder, layers: number) => Value> = {
  chain: (net, layers) =>
    Array.from({ length: layers }).reduce<Value>((x) => net.convRelu(x, { ...CHANNELS, gain: 1 }), net.input),
  'residual blocks': (net, layers) =>
    Array.from({ length: layers / 2 }).reduce<Value>(
      (x) => net.graph.op('Add', [x, net.conv(net.convRelu(x, CHANNELS), { ...CHANNELS, gain: 0.01 })]),
      net.input,
    ),
  'consumers of one tensor': (net, layers) => {
    const shared = net.convRelu(net.input, CHANNELS);
    const branches = Array.from({ length: layers - 2 }, () => net.convRelu(shared, CHANNELS));
    return net.conv(
      branches.reduce((total, branch) => net.graph.op('Add', [total, branch])),
      CHANNELS,
    );
  },
};

async function secondsToStop(args: string[], afterSeconds: number): Promise<number> {
  const child = spawn(process.execPath, [BIN, ...args], { stdio: 'ignore' });
  const exit = once(child, 'exit');
  await sleep(1000 * afterSeconds);
  const start = performance.now();
  child.kill('SIGINT');
  await exit;
  return (performance.now() - start) / 1000;
}

async function measureGrowth(folder: string): Promise<string> {
  const model = join(folder, 'model.onnx');
  const calib = join(folder, 'x.npy');
  writeNpy(calib, createUniformNoise(SAMPLES * product(SAMPLE_DIMS), 0, 1), [SAMPLES, ...SAMPLE_DIMS]);
  const args = ['quantize', model, '--calib', calib];
  const rows = [['Network', `${LAYERS} Convs`, `${10 * LAYERS} Convs`, 'Ratio', 'Slowest Ctrl-C']];
  for (const [name, build] of Object.entries(NETWORKS)) {
    const [small, large] = [LAYERS, 10 * LAYERS].map((layers) => {
      const net = new NetworkBuilder([1, ...SAMPLE_DIMS]);
      writeFileSync(model, net.finish(build(net, layers)));
      return timedCommand(args).seconds;
    });
    const stops: number[] = [];
    for (const share of [0.1, 0.35]) stops.push(await secondsToStop(args, share * large));
    rows.push([
      name,
      `${small.toFixed(1)} s`,
      `${large.toFixed(1)} s`,
      formatRatio(large / small),
      `${Math.max(...stops).toFixed(1)} s`,
    ]);
  }
  return markdownTable(rows);
}

function measureLargeInput(folder: string): string {
  const sample = [3, 2160, 3840];
  const net = new NetworkBuilder([1, ...sample]);
  const first = net.convRelu(net.input, { inputChannels: 3, outputChannels: 16, kernelSize: 3 });
  const last = [0, 1, 2, 3].reduce((x) => net.convRelu(x, { ...CHANNELS, kernelSize: 3 }), first);
  const model = join(folder, 'large.onnx');
  const calib = join(folder, 'large.npy');
  writeFileSync(model, net.finish(net.conv(last, { inputChannels: 16, outputChannels: 3, kernelSize: 3 })));
  writeNpy(calib, createUniformNoise(4 * product(sample), 0, 1), [4, ...sample]);
  const fp32 = timedCommand(['bench', model, '--runs', '2', '--warmup', '0']).peakBytes;
  const ours = timedCommand(['quantize', model, '--calib', calib]).peakBytes;
  return `On a 4K input, running FP32 peaks at ${formatBytes(fp32)} and quantizing at ${formatBytes(ours)}: ${formatRatio(ours / fp32)}.`;
}

console.log(await withScratchFolder(measureGrowth));
console.log(await withScratchFolder(async (folder) => measureLargeInput(folder)));
