import { DEFAULTS } from '../api/choices.js';
import type { QuantizationOptions } from '../api/options.js';
import type { Dataset } from '../data/dataset.js';
import { divide, type Judged } from '../data/divide.js';
import { type Data, openData } from '../data/open.js';
import type { Graph } from '../graph/graph.js';
import { product, type TensorData } from '../graph/tensor.js';
import type { Reference } from '../rewrite/reference.js';
import type { Feed } from '../runtime/session.js';
import type { Job } from '../support/job.js';
import type { Run } from './run.js';

/** The samples of a run of `quantize` or `ablate`. */
export interface Samples {
  /** Those that calibrate. */
  fitted: Dataset;
  judged: Judged;
  /** The first that calibrates. */
  feed: Feed;
  sources: Data[];
}

export async function openSamples(
  graph: Graph,
  options: QuantizationOptions,
  { settings, job, scratch }: Run,
): Promise<Samples> {
  const limit = options.samples ?? DEFAULTS.samples;
  const calib = await openData(options.calib, graph, { options, limit, job }, scratch);
  const evaluation = options.eval
    ? await openData(options.eval, graph, { options, limit: DEFAULTS.evalSamples, job }, scratch)
    : undefined;
  const { fitted, judged } = divide(calib, evaluation, limit, settings.budget !== undefined);
  const { feed } = await fitted.first();
  if (evaluation) await judged.data.first();
  return { fitted, judged, feed, sources: evaluation ? [calib, evaluation] : [calib] };
}

/** A state that is fed back from an output takes values in use that calibration never saw. */
export function warnOfHeldStates(
  graph: Graph,
  { inputs = {} }: QuantizationOptions,
  { feed, outputs }: Reference['trials'][number],
  job: Job,
): void {
  for (const { name } of graph.inputs) {
    const { type, dims } = feed[name];
    if (
      !Object.hasOwn(inputs, name) ||
      !type.startsWith('float') ||
      [inputs[name]].flat().length > 1 ||
      dims.length < 2
    )
      continue;
    // An exporter may let a first state of one element broadcast.
    const fits = ({ dims: other }: TensorData): boolean =>
      other.length === dims.length && (product(dims) === 1 ? dims.length > 2 : String(other) === String(dims));
    if (!graph.outputs.some((output) => outputs[output.name] && fits(outputs[output.name]))) continue;
    job.warn(
      `Input "${name}" looks like a recurrent state, and --input holds it constant, so the model may fail from its second step on. Calibrate on .npz files with the states of real runs.`,
    );
  }
}
