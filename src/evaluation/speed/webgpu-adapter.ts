import { ignoreRuntimeFailure, type Session, withSession } from '../../backends/runtime/session.js';
import type { Choice } from '../../common/api/choices.js';
import { KenosisError } from '../../common/errors.js';
import { once } from '../../common/once.js';
import { Graph } from '../../ir/graph/graph.js';
import type { TensorData } from '../../ir/graph/tensor.js';

export type WebGpuAdapterKind = 'none' | 'software' | 'hardware';

/** Large enough that any real GPU beats one thread of a CPU on it. */
const SIDE = 768;

/** The runtime does not name its adapter, so a software driver is told by its speed. */
export const detectWebGpuAdapter = once(async (): Promise<WebGpuAdapterKind> => {
  const graph = new Graph(13);
  const input = graph.addInput('x', { type: 'float32', dims: [SIDE, SIDE] });
  graph.addOutput(graph.op('MatMul', [input, input]));
  const x: TensorData = { type: 'float32', dims: [SIDE, SIDE], data: new Float32Array(SIDE * SIDE).fill(1) };
  const secondRun = async (session: Session): Promise<number> => {
    await session.run({ x });
    const start = performance.now();
    await session.run({ x });
    return performance.now() - start;
  };
  const onGpu = await ignoreRuntimeFailure(withSession(graph, { provider: 'webgpu' }, secondRun));
  if (onGpu === undefined) return 'none';
  return onGpu > (await withSession(graph, { threads: 1 }, secondRun)) ? 'software' : 'hardware';
});

/** Refuses a provider that this machine does not have, or on which a time would mean nothing. */
export async function checkProvider(
  provider: Choice<'provider'> | undefined,
  { forTiming = false } = {},
): Promise<void> {
  const adapter = provider === 'webgpu' ? await detectWebGpuAdapter() : 'hardware';
  if (adapter === 'none')
    throw new KenosisError(
      'invalid-option',
      'WebGPU finds no adapter on this machine. Leave --provider out, or run this where there is a GPU.',
    );
  if (adapter === 'software' && forTiming)
    throw new KenosisError(
      'invalid-option',
      "WebGPU's adapter here is a software driver, whose times say nothing of a GPU. Time it where there is one.",
    );
}
