import { spawnSync } from 'node:child_process';
import { serialize } from 'node:v8';
import { expect, test } from 'vitest';
import { withLinearAlgebra } from '../../../src/backends/runtime/linear-algebra.js';
import { MAX_CONCURRENT_TASKS, runOnAnyThread } from '../../../src/backends/runtime/threads.js';
import { runtimeUsage } from '../../../src/backends/runtime/usage.js';
import { createEmptyHessian, flushRowsIntoHessian } from '../../../src/quantization/observers/hessians.js';
import { roundWithGptq, runGptqTask } from '../../../src/quantization/rounding/gptq.js';
import { roundToNearest } from '../../../src/quantization/rounding/round-to-nearest.js';
import { random } from '../../support/build.js';
import { ROOT } from '../../support/run.js';

const SIZE = 256;

/** A layer whose inputs all follow one signal, with weights that are a view into a larger buffer. */
async function layerTask(seed) {
  const { normal } = random(seed);
  const weights = new Float32Array(2 * SIZE ** 2).map(() => 0.3 * normal()).subarray(SIZE ** 2);
  const shape = { outputChannels: SIZE, inputChannelsPerGroup: SIZE, kernelPositions: 1 };
  const hessian = createEmptyHessian({ ...shape, groups: 1 }, true, weights.length);
  const data = new Float32Array(SIZE ** 2).map((_, index) => Math.sin(Math.floor(index / SIZE)) + 0.1 * normal());
  await withLinearAlgebra((algebra) =>
    flushRowsIntoHessian(algebra, { hessian, rows: [{ type: 'float32', dims: [SIZE, SIZE], data }] }),
  );
  return { problem: { weights, scales: Float32Array.of(0.02), shape, limit: 'none' }, convGroupCount: 1, hessian };
}

test('layers get the same quantized weights, and count the same runs, on whichever thread they are rounded', async () => {
  const tasks = await Promise.all(Array.from({ length: MAX_CONCURRENT_TASKS + 1 }, (_, seed) => layerTask(seed + 1)));
  const start = runtimeUsage.runs;
  const shared = await withLinearAlgebra((algebra) => Promise.all(tasks.map((task) => roundWithGptq(task, algebra))));
  const runs = runtimeUsage.runs - start;
  for (const [index, task] of tasks.entries()) {
    expect(Buffer.compare(Buffer.from(shared[index].buffer), Buffer.from((await runGptqTask(task)).buffer))).toBe(0);
    expect(shared[index].join()).not.toBe(roundToNearest(task.problem).join());
  }
  expect(runtimeUsage.runs - start).toBe(2 * runs);
});

test("a task's failure reaches its caller, and the next task is done", async () => {
  const task = await layerTask(1);
  const round = (input) => runOnAnyThread('quantization/rounding/gptq.js', runGptqTask, input);
  await expect(round({ ...task, hessian: undefined })).rejects.toThrow(/channelsPerBlock/);
  expect(await round(task)).toHaveLength(SIZE ** 2);
});

test('a program that exits while layers are being rounded keeps its exit code', async () => {
  const program = `
    import { readFileSync } from 'node:fs';
    import { deserialize } from 'node:v8';
    import { roundWithGptq } from './dist/quantization/rounding/gptq.js';
    const task = deserialize(readFileSync(0));
    const round = () => Promise.all([1, 2, 3].map(() => roundWithGptq(task)));
    await round();
    round();
    setTimeout(() => process.exit(7), 15);`;
  const options = { cwd: ROOT, input: serialize(await layerTask(1)) };
  const exitCode = () => spawnSync(process.execPath, ['--input-type=module', '-e', program], options).status;
  expect([exitCode(), exitCode(), exitCode()]).toEqual([7, 7, 7]);
});

test("with source maps on, a task's failure names a line of src/ on every thread", () => {
  const program = `
    import { MAX_CONCURRENT_TASKS, runOnAnyThread } from './dist/backends/runtime/threads.js';
    import { runGptqTask } from './dist/quantization/rounding/gptq.js';
    const fail = () => runOnAnyThread('quantization/rounding/gptq.js', runGptqTask, {}).catch(({ stack }) => stack);
    console.log(JSON.stringify(await Promise.all(Array.from({ length: MAX_CONCURRENT_TASKS }, fail))));`;
  const flags = ['--enable-source-maps', '--input-type=module', '-e', program];
  const stacks = JSON.parse(spawnSync(process.execPath, flags, { cwd: ROOT, encoding: 'utf8' }).stdout);
  expect(stacks).toEqual(Array(MAX_CONCURRENT_TASKS).fill(expect.stringMatching(/gptq\.ts:\d+/)));
});
