/** Detects whether this machine has a WebGPU adapter, and whether it is a real GPU or a software driver. */

import { loadRuntimeFor } from '../../backends/runtime/load.js';
import { ignoreRuntimeFailure, type Session, withSession } from '../../backends/runtime/session.js';
import type { Choice } from '../../common/api/choices.js';
import { KenosisError } from '../../common/errors.js';
import { once } from '../../common/once.js';
import { Graph } from '../../ir/graph/graph.js';
import type { TensorData } from '../../ir/graph/tensor.js';

export type WebGpuAdapterKind = 'none' | 'software' | 'hardware';

/** The side of the square test matrix. At this size, any real GPU multiplies faster than one CPU thread. */
const MATRIX_SIZE = 768;
const TEST_OPSET = 13;

/** Times one MatMul on WebGPU and on the CPU. ONNX Runtime does not name its adapter, so only speed reveals a software driver. */
export const detectWebGpuAdapter = once(async (): Promise<WebGpuAdapterKind> => {
  const dims = [MATRIX_SIZE, MATRIX_SIZE];
  const graph = new Graph(TEST_OPSET);
  const input = graph.addInput('x', { type: 'float32', dims });
  graph.addOutput(graph.op('MatMul', [input, input]));
  const x: TensorData = { type: 'float32', dims, data: new Float32Array(MATRIX_SIZE * MATRIX_SIZE).fill(1) };
  const timeAfterWarmup = async (session: Session): Promise<number> => {
    await session.run({ x });
    const start = performance.now();
    await session.run({ x });
    return performance.now() - start;
  };
  const gpuMs = await ignoreRuntimeFailure(withSession(graph, { provider: 'webgpu' }, timeAfterWarmup));
  if (gpuMs === undefined) return 'none';
  const cpuMs = await withSession(graph, { threads: 1 }, timeAfterWarmup);
  return gpuMs > cpuMs ? 'software' : 'hardware';
});

/**
 * Checks that the execution provider of `--provider` is usable here.
 *
 * @throws KenosisError if its package is not installed, if WebGPU has no adapter, or if `forTiming` is set and the adapter is a software driver.
 */
export async function checkProvider(
  provider: Choice<'provider'> | undefined,
  { forTiming = false } = {},
): Promise<void> {
  await loadRuntimeFor(provider);
  if (provider !== 'webgpu') return;
  const adapter = await detectWebGpuAdapter();
  if (adapter === 'none')
    throw new KenosisError(
      'invalid-option',
      'WebGPU finds no adapter on this machine. Leave --provider out, or run this where there is a GPU.',
    );
  if (adapter === 'software' && forTiming)
    throw new KenosisError(
      'invalid-option',
      "WebGPU's adapter here is a software driver, so its timings do not reflect a GPU. Run this where there is a GPU.",
    );
}
