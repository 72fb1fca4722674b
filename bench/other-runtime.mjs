// Runs files on another build of ONNX Runtime, such as an old release or ARM's, and compares their outputs with FP32's there.
// It is plain JavaScript, so that it runs under any Node with nothing built. The inputs are synthetic.
// Usage: node other-runtime.mjs PATH_TO_ONNXRUNTIME_NODE NAME=1x3x224x224 FP32.onnx FILE.onnx...

import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const [runtime, shape, ...files] = process.argv.slice(2);
const { InferenceSession, Tensor, env } = createRequire(import.meta.url)(resolve(runtime));
const [name, sizes] = shape.split('=');
const dims = sizes.split('x').map(Number);
const syntheticInput = new Float32Array(dims.reduce((a, b) => a * b)).map(
  (_, i) => 0.5 + (Math.sin(i / 37) * Math.cos(i / 4099)) / 2,
);
const folder = mkdtempSync(join(tmpdir(), 'kenosis-'));
const optimizedModelFilePath = join(folder, 'optimized.onnx');

let reference;
console.log(`ONNX Runtime ${env.versions.node} on ${process.arch}`);
for (const file of files) {
  const session = await InferenceSession.create(file, { graphOptimizationLevel: 'extended', optimizedModelFilePath });
  const { data } = (await session.run({ [name]: new Tensor(syntheticInput, dims) }))[session.outputNames[0]];
  reference ??= data;
  const signal = reference.reduce((total, value) => total + value ** 2, 0);
  const noise = reference.reduce((total, value, i) => total + (value - data[i]) ** 2, 0);
  // In the saved graph, an operator's type is a field with the tag 0x22 and its length.
  const saved = readFileSync(optimizedModelFilePath, 'latin1');
  const countOf = (type) => saved.split(`"${String.fromCharCode(type.length)}${type}`).length - 1;
  const kernels = `${countOf('QLinearConv')} integer and ${countOf('Conv') + countOf('FusedConv')} float Convs`;
  console.log(`${file}: ${kernels}, ${(10 * Math.log10(signal / noise)).toFixed(1)} dB`);
}
rmSync(folder, { recursive: true });
