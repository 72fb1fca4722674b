/**
 * Measures where a quantized model's error comes from, whichever tool wrote the model.
 *
 * The SQNR after each layer shows how the error builds up, but not what causes it: the SQNR can fall far around a side branch,
 * such as a squeeze-and-excite gate, without harm to the outputs. So each layer's effect on the outputs is measured too.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { withSessions } from '../../backends/runtime/session.js';
import { decibels, sum } from '../../common/math.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { TensorData } from '../../ir/graph/tensor.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { hasKenosisMetadata } from '../../ir/onnx/record.js';
import type { OutputSchema } from '../output-schema/output-schema.js';
import { withPatcher } from './activation-patching.js';
import { ChannelAlignment } from './channel-alignment.js';
import { summarizeErrors } from './error-summary.js';
import type { SharedTensor } from './layer-tensors.js';
import { bypassQdqPairs, findSharedTensors, groupByLayer, listNodesSince } from './layer-tensors.js';
import { MetricAccumulator } from './metric-accumulator.js';

/** The accumulated error at one layer. */
export interface LayerSqnr {
  name: string;
  /** The SQNR in dB of the layer's output against FP32's. It includes the errors of all earlier layers. */
  sqnr: number;
}

/** The error that one layer causes, or a few layers whose intermediate tensors the quantized graph lacks. */
export interface LayerError {
  names: string[];
  /** The nearest earlier layers, whose results these read. */
  inputLayerNames: string[];
  /** The nodes that do the layers' work in the quantized graph. */
  quantizedNodes: Node[];
  /** The outputs' squared error divided by their squared signal, if the rest of the model ran in FP32. */
  error: number;
}

/** The per-layer comparison of two graphs. */
export interface LayerMeasurements {
  sqnrs: LayerSqnr[];
  errors: LayerError[];
  /** The error of the whole quantized graph on the same samples. The layers' errors should add up to about this. */
  modelError: number;
  sampleCount: number;
}

/** The most samples on which the layers are compared. */
const MAX_SAMPLES = 8;
/** Patching runs the model once for each layer and sample, so it starts no new sample after this time. */
const PATCHING_TIME_LIMIT_MS = 20_000;
/** The layers' errors are taken to explain the model's if their sum is within this much of it. Empirical. */
export const MAX_UNEXPLAINED_DB = 3;

/** Returns by how many dB the sum of the layers' errors exceeds the model's error. */
export function computeExcessDb({ errors, modelError }: LayerMeasurements): number {
  return decibels(sum(errors.map(({ error }) => error)), modelError);
}

/** A shared tensor, with the map from the quantized model's values to FP32's. */
interface AlignedTensor extends SharedTensor {
  alignment: ChannelAlignment;
}

function canAlign(
  { original, quantized, alignment }: AlignedTensor,
  references: NamedTensors,
  actuals: NamedTensors,
): boolean {
  return alignment.canAlign(references[original.name], actuals[quantized.name]);
}

/** The two graphs that are compared, and the samples. */
interface Comparison {
  original: Graph;
  quantized: Graph;
  samples: Dataset;
  schema?: OutputSchema;
}

/** Opens sessions on both graphs, which return the shared tensors besides the graphs' outputs. */
function withObservedGraphs<T>(
  { original, quantized }: Comparison,
  tensors: readonly SharedTensor[],
  work: (observe: (sample: Sample) => Promise<NamedTensors[]>) => Promise<T>,
): Promise<T> {
  const addOutputs = (graph: Graph, values: readonly Value[]): Graph =>
    graph.extractOutputs([...graph.outputs, ...values].map(({ name }) => name));
  const graphs = [
    addOutputs(
      original,
      tensors.map((tensor) => tensor.original),
    ),
    addOutputs(
      quantized,
      tensors.map((tensor) => tensor.quantized),
    ),
  ];
  return withSessions(graphs, { optimization: 'disabled' }, ([first, second]) =>
    work(async ({ feed }) => [await first.run(feed), await second.run(feed)]),
  );
}

/**
 * Returns the shared tensors whose shapes match on every sample. With `undoesEqualization`, their alignments are fitted
 * too. That is done without the activations' Q/DQ pairs, whose noise and clipping would bias the fit.
 */
async function alignTensors(comparison: Comparison, undoesEqualization: boolean): Promise<AlignedTensor[]> {
  const { original, quantized, samples } = comparison;
  let tensors = findSharedTensors(original, quantized).map((tensor) => ({
    ...tensor,
    alignment: new ChannelAlignment(tensor.channelsLast),
  }));
  if (!tensors.length) return [];
  await withObservedGraphs({ ...comparison, quantized: bypassQdqPairs(quantized) }, tensors, async (observe) => {
    for await (const sample of samples.stream('Matching the layers')) {
      const [references, actuals] = await observe(sample);
      tensors = tensors.filter((tensor) => canAlign(tensor, references, actuals));
      if (!undoesEqualization) continue;
      for (const tensor of tensors)
        tensor.alignment.fit(references[tensor.original.name], actuals[tensor.quantized.name]);
    }
  });
  return tensors.filter(({ alignment }) => !alignment.isUnderdetermined);
}

/** Accumulates the energies of a tensor's FP32 values and of their errors. */
function addEnergies(energies: { signal: number; noise: number }, reference: TensorData, actual: TensorData): void {
  const expected = asFloats(reference);
  const values = asFloats(actual);
  for (let i = 0; i < expected.length; i++) {
    energies.signal += expected[i] ** 2;
    energies.noise += (values[i] - expected[i]) ** 2;
  }
}

async function compareLayers(
  comparison: Comparison,
  undoesEqualization: boolean,
): Promise<LayerMeasurements | undefined> {
  const { original, samples, schema } = comparison;
  const tensors = await alignTensors(comparison, undoesEqualization);
  const groups = groupByLayer(tensors);
  if (!groups.length) return undefined;
  const createMetrics = (): MetricAccumulator => new MetricAccumulator(schema && (() => schema));
  const modelMetrics = createMetrics();
  const groupMetrics = groups.map(createMetrics);
  const energies = tensors.map(() => ({ signal: 0, noise: 0 }));

  await withObservedGraphs(comparison, tensors, (observe) =>
    withPatcher(original, tensors, groups, async (patch) => {
      const deadline = performance.now() + PATCHING_TIME_LIMIT_MS;
      for await (const sample of samples.stream('Measuring the error of each layer')) {
        const [references, actuals] = await observe(sample);
        // A shape that depends on the activations' values may differ between the models.
        if (!tensors.every((tensor) => canAlign(tensor, references, actuals))) continue;
        const aligned = new Map<SharedTensor, TensorData>();
        for (const [index, tensor] of tensors.entries()) {
          const reference = references[tensor.original.name];
          const actual = tensor.alignment.align(reference, actuals[tensor.quantized.name], tensor.range);
          addEnergies(energies[index], reference, actual);
          aligned.set(tensor, actual);
        }
        const expected = Object.fromEntries(
          original.outputs.flatMap(({ name }) => (references[name] ? [[name, references[name]]] : [])),
        );
        modelMetrics.add(sample, expected, actuals);
        await patch(sample, aligned, (group, outputs) =>
          groupMetrics[groups.indexOf(group)].add(sample, expected, outputs),
        );
        if (performance.now() > deadline) break;
      }
    }),
  );

  if (!modelMetrics.exampleCount) return undefined;
  const quantizedBoundaries = new Set(tensors.map(({ quantized }) => quantized));
  return {
    sqnrs: tensors.flatMap(({ source }, index) =>
      source.layer ? [{ name: source.displayName, sqnr: decibels(energies[index].signal, energies[index].noise) }] : [],
    ),
    errors: groups.map(({ layers, inputLayers, tensors: [result] }, index) => ({
      names: layers.map(({ displayName }) => displayName),
      inputLayerNames: inputLayers.map(({ displayName }) => displayName),
      quantizedNodes: listNodesSince(result.quantized, quantizedBoundaries),
      error: summarizeErrors(groupMetrics[index]).meanError,
    })),
    modelError: summarizeErrors(modelMetrics).meanError,
    sampleCount: modelMetrics.exampleCount,
  };
}

/**
 * Runs both graphs on a few samples, and returns the SQNR after each layer and the error that each causes. A layer whose
 * output the quantized graph lacks has no SQNR, and shares its error with the next one. Returns undefined if the graphs have
 * no layer's output in common.
 *
 * @param original The FP32 graph, whose layers have tags.
 * @param schema What the graph's outputs mean. Without it, their values are simply compared.
 */
export async function measureLayerErrors(
  original: Graph,
  quantized: Graph,
  data: Dataset,
  schema?: OutputSchema,
): Promise<LayerMeasurements | undefined> {
  const comparison = { original, quantized, samples: data.subsample(MAX_SAMPLES), schema };
  if (hasKenosisMetadata(quantized)) return compareLayers(comparison, true);
  // Undoing equalization also hides a layer's errors of gain and bias. So for another tool's model it is tried only if the
  // layers' errors are too large to be real.
  const direct = await compareLayers(comparison, false);
  if (!direct || computeExcessDb(direct) <= MAX_UNEXPLAINED_DB) return direct;
  const fitted = await compareLayers(comparison, true);
  return fitted && Math.abs(computeExcessDb(fitted)) < computeExcessDb(direct) ? fitted : direct;
}
