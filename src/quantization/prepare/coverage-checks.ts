import type { Feed } from '../../backends/runtime/session.js';
import type { AgreementSummary, Fidelity } from '../../common/api/measures.js';
import { formatCount } from '../../common/format.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { createNoiseSuppressor } from '../../evaluation/output-schema/suppress-noise.js';
import { findConstantInputs, findMaskedLayers, findRarelyRunNodes } from '../../evaluation/sample-checks/coverage.js';
import type { Graph } from '../../ir/graph/graph.js';
import { setPrecision } from '../../ir/graph/precision.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';

/** A smaller input is a setting, such as a threshold or a scale, and may well be the same in use. */
const LEAST_MAP = 64;

function isBlankMap(tensor: TensorData): boolean {
  const values = asFloats(tensor);
  const isMap = tensor.dims.length > 2 && tensor.type !== 'int64' && values.length >= LEAST_MAP;
  return isMap && values.every((value) => value === 0);
}

/** A state that is fed back from an output takes values in use that such samples never show. */
function looksLikeState({ type, dims, data }: TensorData, outputs: Feed): boolean {
  const isUniform = asFloats({ type, data }).every((value, _, all) => value === all[0]);
  // An exporter may let a first state of one element broadcast.
  const fits = ({ dims: other }: TensorData): boolean =>
    other.length === dims.length && (product(dims) === 1 ? dims.length > 2 : String(other) === String(dims));
  return (
    type.startsWith('float') && dims.length > 1 && data.length > 0 && isUniform && Object.values(outputs).some(fits)
  );
}

/** Warns of inputs that the samples never vary. Returns why no figure can be trusted, if that is so. */
export async function warnOfConstantInputs(
  graph: Graph,
  data: Dataset,
  job: Job,
  outputs: Feed = {},
): Promise<string | undefined> {
  const held = await findConstantInputs(graph, data);
  const silence = await findMaskedLayers(graph, held);
  const remedy = 'Give the samples as .npz files, with values from real use';
  if (silence) {
    const { inputs, layers } = silence;
    const names = inputs.map((name) => `"${name}"`).join(' and ');
    const problem = `${names} is the same in every sample, and keeps ${formatCount(layers.length, 'layer')} from reaching any output`;
    job.warn(`Input ${problem}, such as "${layers[0]}". Nothing is known of how those do. ${remedy}.`);
    // A voice is judged with its noise off, whatever the samples say.
    const quietened = createNoiseSuppressor(graph).noiseScaleInputs;
    if (!inputs.every((name) => quietened.includes(name))) return `input ${problem}`;
  }
  for (const [name, tensor] of Object.entries(held)) {
    if (/attention/i.test(name)) continue;
    if (looksLikeState(tensor, outputs))
      job.warn(
        `Input "${name}" looks like a recurrent state, and is held constant, so the model may fail from its second step on. ${remedy}.`,
      );
    else if (isBlankMap(tensor))
      job.warn(`Input "${name}" is zero in every sample, so the figures hold only for that. ${remedy}.`);
  }
  return undefined;
}

/** Too little is known of the ranges in a region that rarely ran, so it stays in float. */
export async function keepRarelyRunNodesInFloat(graph: Graph, data: Dataset): Promise<void> {
  for (const node of await findRarelyRunNodes(graph, data))
    setPrecision(node, { kind: 'float', reason: 'emptyInput', int8Weights: true });
}

/** A tally's figures, with those that were not earned marked as such. */
export function summarizeFidelity(tally: MetricAccumulator, unearned: string | undefined, job: Job): Fidelity {
  const fidelity = tally.summary();
  const empty = fidelity.outputs.filter(({ measured }) => !measured);
  for (const { name } of empty)
    job.warn(
      `Output "${name}" is empty on every sample, so nothing is known of it. Give samples on which it has values.`,
    );
  if (!unearned) return fidelity;
  const answers: AgreementSummary = { kind: fidelity.answers.kind, agreement: null, count: 0, each: [], uncounted: [] };
  const outputs = fidelity.outputs.map((output) => ({ ...output, measured: false }));
  return { ...fidelity, answers, outputs, unearned };
}

/** Returns why no figure can be trusted. */
export function warnOfSyntheticSample(name: string, job: Job): string {
  job.warn(
    `${name} was only run on a made-up sample, so nothing is known of its answers. To judge them, pass real samples with --calib.`,
  );
  return 'there was only a made-up sample';
}
