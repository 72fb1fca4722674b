// Quantizes a seeded transformer of a billion parameters, and compares the peak memory with its size.
// It needs 20 GB of temporary disk. Usage: large-model.ts [LAYERS]

import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { withScratchFolder } from '../src/common/files.js';
import { formatBytes, formatDb } from '../src/common/format.js';
import { Job } from '../src/common/job.js';
import { createUniformNoise } from '../src/common/math.js';
import { Graph } from '../src/ir/graph/graph.js';
import { createLazyTensor } from '../src/ir/graph/layer.js';
import type { Declaration, Value } from '../src/ir/graph/node.js';
import { Tensor } from '../src/ir/graph/tensor.js';
import { encodeModelFiles, writeFilesAtomically } from '../src/pipeline/output/write-files.js';
import { timedQuantize } from './harness.js';
import { writeNpy } from './write-npy.js';

const WIDTH = 2048;
const HEADS = 16;
const TOKENS = 64;
const LAYERS = Number(process.argv[2] ?? 20);
const SAMPLES = 32;

function buildLargeGraph(): Graph {
  const graph = new Graph(17);
  const declared: Declaration = { type: 'float32', dims: [1, TOKENS, WIDTH] };
  let seed = 0;
  const dense = (x: Value, from: number, to: number): Value => {
    const layerSeed = ++seed;
    return graph.op('MatMul', [
      x,
      graph.constant(createLazyTensor([from, to], () => createUniformNoise(from * to, layerSeed, Math.sqrt(3 / from)))),
    ]);
  };
  const normalized = (x: Value): Value =>
    graph.op('LayerNormalization', [x, graph.constant(Tensor.from('float32', new Float32Array(WIDTH).fill(1)))]);
  const projectHeads = (x: Value, perm: number[]): Value =>
    graph.op('Transpose', [graph.op('Reshape', [dense(x, WIDTH, WIDTH), graph.ints([1, TOKENS, HEADS, -1])])], {
      perm,
    });
  const attention = (x: Value): Value => {
    const scores = graph.op('MatMul', [projectHeads(x, [0, 2, 1, 3]), projectHeads(x, [0, 2, 3, 1])]);
    const probabilities = graph.op('Softmax', [graph.op('Mul', [scores, graph.scalar((WIDTH / HEADS) ** -0.5)])]);
    const mixed = graph.op('Transpose', [graph.op('MatMul', [probabilities, projectHeads(x, [0, 2, 1, 3])])], {
      perm: [0, 2, 1, 3],
    });
    return dense(graph.op('Reshape', [mixed, graph.ints([1, TOKENS, WIDTH])]), WIDTH, WIDTH);
  };
  let x = graph.addInput('x', declared);
  for (let layer = 0; layer < LAYERS; layer++) {
    x = graph.op('Add', [x, attention(normalized(x))]);
    x = graph.op('Add', [x, dense(graph.op('Relu', [dense(normalized(x), WIDTH, 4 * WIDTH)]), 4 * WIDTH, WIDTH)]);
  }
  graph.addOutput(Object.assign(normalized(x), { declared }));
  return graph;
}

await withScratchFolder(async (folder) => {
  const model = join(folder, 'large.onnx');
  const calib = join(folder, 'calib');
  await writeFilesAtomically(encodeModelFiles(buildLargeGraph(), model, true).files, new Job());
  mkdirSync(calib);
  writeNpy(join(calib, 'x.npy'), createUniformNoise(SAMPLES * TOKENS * WIDTH, 0, 1), [SAMPLES, TOKENS, WIDTH]);
  const { result, seconds, peakBytes, log } = timedQuantize(model, { calib, output: join(folder, 'int8.onnx') });
  const { source, output, fidelity } = result;
  console.log(
    `${formatBytes(source.bytes)} → ${formatBytes(output.bytes)} in ${seconds.toFixed(0)} s, ${formatDb(fidelity.outputs[0].sqnr)}`,
  );
  console.log(`Peak memory ${formatBytes(peakBytes)}, ${(peakBytes / source.bytes).toFixed(2)} times the model`);
  console.log(
    log
      .split('\n')
      .filter((line) => /^(Step|Chose|No sensitivity analysis)/.test(line))
      .join('\n'),
  );
});
