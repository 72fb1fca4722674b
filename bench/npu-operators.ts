// Runs each operator that Kenosis gives to Qualcomm's NPU on its simulator, between two Convs, in 8 and in 16 bits.
// Usage: npx tsx bench/npu-operators.ts [OPERATOR ...]. PYTHON names an interpreter that has onnxruntime-qnn.

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { NamedTensors } from '../src/backends/runtime/session.js';
import { withScratchFolder } from '../src/common/files.js';
import { createUniformNoise } from '../src/common/math.js';
import { quantize } from '../src/index.js';
import { Graph } from '../src/ir/graph/graph.js';
import { product } from '../src/ir/graph/tensor.js';
import { encodeGraph } from '../src/ir/onnx/write.js';
import { here } from './harness.js';
import { addNoise, CASE_SHAPE, DECOMPOSED_CASES, NATIVE_CASES, type OperatorCase } from './npu-cases.js';

const OPSET = 21;
const CALIBRATION_SAMPLES = 16;
const SCHEMES_BY_BITS = { 8: 'w8a8-static', 16: 'w8a16-static' };

function buildModel(operatorCase: OperatorCase): Uint8Array {
  const graph = new Graph(OPSET);
  const x = graph.addInput('x', { type: 'float32', dims: CASE_SHAPE });
  const features = graph.op('Conv', [x, addNoise(graph, [16, 16, 3, 3])], { pads: [1, 1, 1, 1] });
  const output = graph.op('Conv', [operatorCase(graph, features), addNoise(graph, [16, 16, 1, 1])]);
  output.declared = { type: 'float32' };
  graph.addOutput(output);
  return encodeGraph(graph);
}

const calib = Array.from(
  { length: CALIBRATION_SAMPLES },
  (_, seed): NamedTensors => ({
    x: { type: 'float32', dims: CASE_SHAPE, data: createUniformNoise(product(CASE_SHAPE), seed + 1, 1) },
  }),
);
const selected = process.argv.slice(2);

await withScratchFolder(async (folder) => {
  for (const [name, operatorCase] of Object.entries({ ...NATIVE_CASES, ...DECOMPOSED_CASES })) {
    if (selected.length && !selected.includes(name)) continue;
    const source = buildModel(operatorCase);
    writeFileSync(join(folder, `${name}.onnx`), source);
    for (const [bits, scheme] of Object.entries(SCHEMES_BY_BITS)) {
      // Every node follows its pinned neighbours, since a change of width costs time and only time counts here.
      const options = { target: 'qnn', precision: 'int8', effort: 'fast', task: 'none' } as const;
      await quantize(source, {
        ...options,
        layers: [`*=${scheme}`],
        calib,
        output: join(folder, `${name}.${bits}.onnx`),
      });
    }
  }
  execFileSync(process.env.PYTHON ?? 'python3', ['-B', here('npu_operators.py'), folder], { stdio: 'inherit' });
});
