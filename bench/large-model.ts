// Quantizes a generated 2.5 GB model, and compares the peak memory with its size. Needs 8 GB of temporary disk.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { modelFiles, writeAll } from '../src/commands/output.js';
import { Graph } from '../src/graph/graph.js';
import { computedTensor } from '../src/graph/layer.js';
import type { Declaration, Value } from '../src/graph/node.js';
import { dB, size } from '../src/report/format.js';
import { withScratchFolder } from '../src/support/files.js';
import { Job } from '../src/support/job.js';
import { timedQuantize } from './harness.js';
import { noise, writeNpy } from './synthetic.js';

const WIDTH = 4096;
const LAYERS = 38;
const SAMPLES = 16;

function largeGraph(): Graph {
  const graph = new Graph(13);
  const declared: Declaration = { type: 'float32', dims: [1, WIDTH] };
  let x: Value = Object.assign(graph.define('x'), { declared });
  graph.inputs.push(x);
  for (let layer = 1; layer <= LAYERS; layer++) {
    const weight = computedTensor([WIDTH, WIDTH], () => noise(WIDTH * WIDTH, layer, Math.sqrt(6 / WIDTH)));
    x = graph.op('Relu', [graph.op('MatMul', [x, graph.constant(weight)])]);
  }
  graph.addOutput(Object.assign(x, { declared }));
  return graph;
}

await withScratchFolder(async (folder) => {
  const model = join(folder, 'large.onnx');
  const calib = join(folder, 'calib');
  await writeAll(modelFiles(largeGraph(), model).files, new Job());
  mkdirSync(calib);
  writeNpy(join(calib, 'x.npy'), noise(SAMPLES * WIDTH, 0, 1), [SAMPLES, WIDTH]);
  const { result, seconds, peakBytes } = timedQuantize(model, { calib, output: join(folder, 'int8.onnx') });
  const { source, output, fidelity } = result;
  console.log(
    `${size(source.bytes)} → ${size(output.bytes)} in ${seconds.toFixed(0)} s, ${dB(fidelity.outputs[0].sqnr)}`,
  );
  console.log(`Peak memory ${size(peakBytes)}, ${(peakBytes / source.bytes).toFixed(2)} times the model`);
});
