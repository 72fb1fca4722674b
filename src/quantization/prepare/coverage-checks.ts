/**
 * Handles samples that fail to exercise the whole model: inputs that never vary, tensors that are always empty, or no
 * real samples at all. The user is warned, and accuracy results that such samples cannot support are withheld.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { AgreementSummary, Fidelity } from '../../common/api/measures.js';
import { formatCount } from '../../common/format.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { createNoiseSuppressor } from '../../evaluation/output-schema/suppress-noise.js';
import {
  findConstantInputs,
  findLayersCutOffByConstants,
  findRarelyRunNodes,
} from '../../evaluation/sample-checks/coverage.js';
import type { Graph } from '../../ir/graph/graph.js';
import { setPrecision } from '../../ir/graph/precision.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';

/**
 * The fewest elements in a spatial input, such as a mask. A smaller input is taken to be a parameter, such as a
 * threshold, and may well be constant.
 */
const MIN_SPATIAL_ELEMENTS = 64;

/** Whether a tensor is an image-like input, such as an inpainting mask, that holds only zeros. */
function isAllZeroSpatialInput(tensor: TensorData): boolean {
  const values = asFloats(tensor);
  const isSpatial = tensor.dims.length > 2 && tensor.type !== 'int64' && values.length >= MIN_SPATIAL_ELEMENTS;
  return isSpatial && values.every((value) => value === 0);
}

/**
 * Whether an input looks like the initial value of a recurrent state: a float tensor of one repeated value, shaped like
 * an output.
 */
function looksLikeRecurrentState({ type, dims, data }: TensorData, outputs: NamedTensors): boolean {
  const isUniform = asFloats({ type, data }).every((value, _, values) => value === values[0]);
  const hasMatchingShape = ({ dims: outputDims }: TensorData): boolean => {
    if (outputDims.length !== dims.length) return false;
    // Some exporters use an initial state of one element, and let it broadcast.
    return product(dims) === 1 ? dims.length > 2 : String(outputDims) === String(dims);
  };
  return (
    type.startsWith('float') &&
    dims.length > 1 &&
    data.length > 0 &&
    isUniform &&
    Object.values(outputs).some(hasMatchingShape)
  );
}

/**
 * Warns about inputs that have the same value in every sample, where real use would vary them.
 *
 * @param outputs The graph's outputs on one sample, which help to recognize recurrent states.
 * @returns The reason why no accuracy result can be trusted, if such an input, like an all-zero mask, keeps the results
 * of some layers from affecting any output. Otherwise undefined, as also if the only such inputs scale a text-to-speech
 * model's random noise.
 */
export async function warnOfConstantInputs(
  graph: Graph,
  data: Dataset,
  job: Job,
  outputs: NamedTensors = {},
): Promise<string | undefined> {
  const constantInputs = await findConstantInputs(graph, data);
  const cutOff = await findLayersCutOffByConstants(graph, constantInputs);
  const remedy = 'Give the samples as .npz files, with values from real use';
  if (cutOff) {
    const { inputs, layers } = cutOff;
    const names = inputs.map((name) => `"${name}"`).join(' and ');
    const problem = `${names} is the same in every sample, and keeps ${formatCount(layers.length, 'layer')} from reaching any output`;
    job.warn(`Input ${problem}, such as "${layers[0]}". Their accuracy was not measured. ${remedy}.`);
    // A text-to-speech model is always evaluated with the inputs that scale its random noise set to zero. That those
    // are constant does not invalidate the result.
    const { noiseScaleInputs } = createNoiseSuppressor(graph);
    if (!inputs.every((name) => noiseScaleInputs.includes(name))) return `input ${problem}`;
  }
  for (const [name, tensor] of Object.entries(constantInputs)) {
    // It is normal for an attention mask to be the same in every sample.
    if (/attention/i.test(name)) continue;
    if (looksLikeRecurrentState(tensor, outputs))
      job.warn(
        `Input "${name}" looks like a recurrent state, and is held constant, so the model may fail from its second step on. ${remedy}.`,
      );
    else if (isAllZeroSpatialInput(tensor))
      job.warn(`Input "${name}" is zero in every sample, so the results hold only for that value. ${remedy}.`);
  }
  return undefined;
}

/**
 * Keeps in float the nodes that read or write a tensor that was non-empty too seldom for its range to be calibrated.
 * Their weights may still be stored as int8.
 */
export async function keepRarelyRunNodesInFloat(graph: Graph, data: Dataset): Promise<void> {
  for (const node of await findRarelyRunNodes(graph, data))
    setPrecision(node, { kind: 'float', reason: 'emptyInput', int8Weights: true });
}

/**
 * Returns the summary of how closely the quantized model matches FP32, and warns about outputs that were always empty.
 * @param unreliableReason The reason why the samples cannot support a result. If it is set, all results are marked as
 * not measured.
 */
export function summarizeFidelity(
  metrics: MetricAccumulator,
  unreliableReason: string | undefined,
  job: Job,
): Fidelity {
  const fidelity = metrics.summary();
  const emptyOutputs = fidelity.outputs.filter(({ measured }) => !measured);
  for (const { name } of emptyOutputs)
    job.warn(
      `Output "${name}" is empty on every sample, so its accuracy was not measured. Give samples on which it has values.`,
    );
  if (!unreliableReason) return fidelity;
  // `kind` is the task, `each` lists the separate agreements, and `uncounted` the outputs that none of them covers.
  const noAgreement: AgreementSummary = {
    kind: fidelity.answers.kind,
    agreement: null,
    count: 0,
    each: [],
    uncounted: [],
  };
  const outputs = fidelity.outputs.map((output) => ({ ...output, measured: false }));
  // In the public JSON, `answers` is the agreement with FP32's predictions, and `unearned` says why none is reported.
  return { ...fidelity, answers: noAgreement, outputs, unearned: unreliableReason };
}

/**
 * Warns that the model was run only on a synthetic sample, and returns that as the reason why no accuracy result can be
 * trusted.
 */
export function warnOfSyntheticSample(name: string, job: Job): string {
  job.warn(
    `${name} was only run on a synthetic sample, so its accuracy was not measured. To evaluate it, pass real samples with --calib.`,
  );
  return 'there was only a synthetic sample';
}
