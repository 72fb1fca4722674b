import {
  type Feed,
  ignoreRuntimeFailure,
  RuntimeFailure,
  reportFailureAsModelError,
  type Session,
  withSession,
} from '../backends/runtime/session.js';
import type { Job } from '../common/job.js';
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../ir/graph/graph.js';
import { findHighestMaskValue } from '../ir/graph/masking.js';
import { asFloats, type TensorData } from '../ir/graph/tensor.js';
import type { ModelFile } from '../ir/onnx/read.js';
import { DATA_TYPES } from '../ir/onnx/tensors.js';
import { withDecisionInputs, withDecisionOutputs } from './discrete-decisions.js';
import { generateResizedFeeds } from './resize-feeds.js';

/** What the model as it was read gives, for every rewritten form to be checked against. */
export interface ReferenceOutputs {
  name: string;
  /** Unlike samples, and then one at other sizes where the model takes them. */
  trials: { feed: Feed; outputs: Feed }[];
  /** The error allowed, as a share of an output's size. */
  tolerance: number;
}

/** Well above what reordered arithmetic causes, and for float32 well below what quantizing does. */
const TOLERANCE = { float32: 1e-3, float16: 3e-2 };
/** Between pairs, a last bit can flip a code, and the later layers' rounding then differs too. */
const QUANTIZED_TOLERANCE = 0.25;
/** A Cast to an integer may still flip, so this share of integer results may differ. */
const FLIPS = 0.01;
const SAMPLES = 3;

function differs(want: TensorData, got: TensorData, tolerance: number): boolean {
  if (String(want.dims) !== String(got.dims)) return true;
  const a = asFloats(want);
  const b = asFloats(got);
  const masked = findHighestMaskValue(a);
  let signal = 0;
  let noise = 0;
  let flips = 0;
  for (let i = 0; i < a.length; i++) {
    if (a[i] > masked && Number.isFinite(a[i])) signal += a[i] ** 2;
    if (a[i] === b[i] || Object.is(a[i], b[i]) || (a[i] <= masked && Math.abs(b[i] / a[i] - 1) < tolerance)) continue;
    noise += (a[i] - b[i]) ** 2;
    flips++;
  }
  if (!want.type.startsWith('float')) return flips > FLIPS * a.length;
  return !(Math.sqrt(noise) <= tolerance * Math.sqrt(signal) + 1e-6 * Math.sqrt(a.length));
}

/** Why the graph no longer gives the reference's outputs, if it does not. */
export async function findMismatch(
  graph: Graph,
  { trials, tolerance }: ReferenceOutputs,
  job: Job,
): Promise<string | undefined> {
  const check = async (session: Session): Promise<string | undefined> => {
    for (const { feed, outputs } of trials) {
      await job.reportProgress('Checking the rewrites');
      const got = await session.run({ ...outputs, ...feed });
      const name = Object.keys(got).find((key) => outputs[key] && differs(outputs[key], got[key], tolerance));
      if (name === undefined) continue;
      return graph.find(name)?.pinned ? `changed the output "${name}"` : 'changed an inner tensor';
    }
    return undefined;
  };
  try {
    return await withSession(withDecisionInputs(graph, trials[0].outputs), { optimization: 'disabled' }, check);
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    return `gave a model that does not run (${error.message})`;
  }
}

function computesInHalves(graph: Graph): boolean {
  return graph.values().some(({ constant, declared, producer }) => {
    const casts = producer?.type === 'Cast' && producer.number('to', 0) === DATA_TYPES.float16;
    return casts || (constant ?? declared)?.type === 'float16';
  });
}

export function recordReference(
  { name, graph }: Pick<ModelFile, 'name' | 'graph'>,
  data: Dataset,
): Promise<ReferenceOutputs> {
  const run = async (session: Session): Promise<ReferenceOutputs> => {
    const trials: ReferenceOutputs['trials'] = [];
    for await (const { feed } of data.take(SAMPLES).stream('Running FP32'))
      trials.push({ feed, outputs: await session.run(feed) });
    if (!trials.length) {
      const { feed } = await data.first();
      trials.push({ feed, outputs: await session.run(feed) });
    }
    for (const feed of generateResizedFeeds(graph.inputs, trials[0].feed)) {
      const outputs = await ignoreRuntimeFailure(session.run(feed));
      if (!outputs) continue;
      trials.push({ feed, outputs });
      break;
    }
    return { name, trials, tolerance: computesInHalves(graph) ? TOLERANCE.float16 : TOLERANCE.float32 };
  };
  return reportFailureAsModelError(name, () =>
    withSession(withDecisionOutputs(graph), { optimization: 'disabled' }, run),
  );
}

/** What a quantized graph gives on the first and the last of a reference's inputs. */
export function recordQuantizedReference(graph: Graph, { name, trials }: ReferenceOutputs): Promise<ReferenceOutputs> {
  return withSession(withDecisionOutputs(graph), { optimization: 'disabled' }, async (session) => {
    const own: ReferenceOutputs['trials'] = [];
    for (const { feed } of new Set([trials[0], trials[trials.length - 1]]))
      own.push({ feed, outputs: await session.run(feed) });
    return { name, trials: own, tolerance: QUANTIZED_TOLERANCE };
  });
}
