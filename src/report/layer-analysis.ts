/** Finds the quantized layers that cause most of a model's error, under the user's names and with the flags that fix them. */

import { ignoreRuntimeFailure } from '../backends/runtime/session.js';
import { TARGETS } from '../backends/targets/targets.js';
import type { ModelRecord } from '../common/api/measures.js';
import { sum } from '../common/math.js';
import type { Dataset } from '../data/dataset.js';
import type { LayerError, LayerSqnr } from '../evaluation/fidelity/layer-errors.js';
import { computeExcessDb, measureLayerErrors } from '../evaluation/fidelity/layer-errors.js';
import type { OutputSchema } from '../evaluation/output-schema/output-schema.js';
import { createNoiseSuppressor } from '../evaluation/output-schema/suppress-noise.js';
import type { Graph } from '../ir/graph/graph.js';
import { readKenosisMetadata } from '../ir/onnx/record.js';
import type { ModelLayer } from '../quantization/plan/model-layers.js';
import { findModelLayers, listDistinctLayers, tagLayers } from '../quantization/plan/model-layers.js';
import { isLookup, listWeightedNodes } from '../quantization/plan/weighted-nodes.js';
import { FP16 } from '../quantization/schemes/fp16.js';
import { FP32 } from '../quantization/schemes/fp32.js';
import { createLayerTag, findScheme, SCHEMES } from '../quantization/schemes/registry.js';
import type { Scheme } from '../quantization/schemes/scheme.js';
import { isStatic } from '../quantization/schemes/scheme.js';
import { W8 } from '../quantization/schemes/w8.js';
import { W8A8_STATIC } from '../quantization/schemes/w8a8-static.js';
import { W8A16_STATIC } from '../quantization/schemes/w8a16-static.js';
import { formatLayerFlag } from './layer-flag.js';

/** A layer with a smaller fraction of the error is not worth listing. */
const MIN_ERROR_SHARE = 0.001;

/** A quantized layer that adds error, or a few whose errors could not be told apart. */
export interface CostlyLayer {
  names: string[];
  schemes: string[];
  /** The `--layer` flags that remove the error, quoted for a shell. */
  flags: string[];
  /** The fraction of the sum of all layers' errors. */
  errorShare: number;
}

/** What a report says about the measured errors of a model's layers. */
export interface LayerAnalysis {
  /** The SQNR after each layer, in execution order. */
  sqnrs: (LayerSqnr & { isQuantized: boolean })[];
  /** The quantized layers, from the largest error to the smallest. */
  costlyLayers: CostlyLayer[];
  sampleCount: number;
  /** By how many dB the sum of the layers' errors exceeds the model's. Far from 0, the shares are unreliable. */
  excessDb: number;
}

/**
 * Returns the scheme of each measured layer. Kenosis records them in its models. In another tool's model, a layer has the
 * scheme of the nearest weighted node before its output.
 */
function readSchemes(
  quantized: Graph,
  errors: readonly LayerError[],
  record: ModelRecord | null,
): Map<string, Scheme | undefined> {
  if (record?.layers) return new Map(record.layers.map(({ name, scheme }) => [name, findScheme(scheme)]));
  const weightedNodes = new Map(listWeightedNodes(quantized).map((weighted) => [weighted.node, weighted]));
  return new Map(
    errors.flatMap(({ names, quantizedNodes }) => {
      const [weighted] = quantizedNodes.flatMap((node) => weightedNodes.get(node) ?? []);
      const scheme = weighted && SCHEMES.find((candidate) => candidate.recognizes(weighted));
      return names.map((name) => [name, scheme]);
    }),
  );
}

/** A layer of the user's model, with the scheme that it has in the quantized one. */
interface QuantizedLayer extends ModelLayer {
  scheme: Scheme;
}

/** Returns the layers that are not in float, by name. Among static layers, one that only stores its weights as int8 counts as float. */
function findQuantizedLayers(
  layers: readonly ModelLayer[],
  schemes: ReadonlyMap<string, Scheme | undefined>,
): Map<string, QuantizedLayer> {
  const hasStaticLayers = [...schemes.values()].some((scheme) => scheme && isStatic(scheme));
  return new Map(
    layers.flatMap((layer) => {
      const scheme = schemes.get(layer.name);
      const computesInFloat = scheme === W8 && !isLookup({ type: layer.operator });
      const isInFloat = scheme === FP32 || scheme === FP16 || (hasStaticLayers && computesInFloat);
      return scheme && !isInFloat ? [[layer.name, { ...layer, scheme }]] : [];
    }),
  );
}

/** Returns the scheme that removes a layer's error. Every target allows FP32, but an NPU can only run it on the CPU. */
function chooseRemedy(scheme: Scheme, record: ModelRecord | null): Scheme {
  const [, target] = Object.entries(TARGETS).find(([name]) => name === record?.target) ?? [];
  return scheme === W8A8_STATIC && target && W8A16_STATIC.runsOn(target) ? W8A16_STATIC : FP32;
}

/**
 * Measures the layers of one graph. Returns undefined if its intermediate tensors cannot be compared with the quantized graph's.
 *
 * @param fp32Graphs All graphs of the FP32 model, among which the layers' names are unique. The first is measured.
 * @param schema What that graph's outputs mean, if they are the model's outputs.
 */
export async function analyzeLayers(
  fp32Graphs: readonly Graph[],
  quantized: Graph,
  data: Dataset,
  schema?: OutputSchema,
): Promise<LayerAnalysis | undefined> {
  const layersByGraph = findModelLayers(fp32Graphs);
  const allLayers = listDistinctLayers(...layersByGraph);
  const original = fp32Graphs[0].clone();
  tagLayers(original, layersByGraph[0], ({ name }) => createLayerTag([name]));
  // A speech synthesizer's random noise would count as error.
  const { suppressNoise } = createNoiseSuppressor(original);
  const measurements = await ignoreRuntimeFailure(
    measureLayerErrors(original, quantized, data.mapFeeds(suppressNoise), schema),
  );
  if (!measurements) return undefined;

  const { sqnrs, errors, sampleCount } = measurements;
  const record = readKenosisMetadata(quantized, 'the quantized model');
  const quantizedLayers = findQuantizedLayers(allLayers, readSchemes(quantized, errors, record));
  const findLayers = (names: readonly string[]): QuantizedLayer[] =>
    names.flatMap((name) => quantizedLayers.get(name) ?? []);
  const totalError = sum(errors.map(({ error }) => error));
  const costlyLayers = errors.flatMap(({ names, inputLayerNames, error }): CostlyLayer[] => {
    const layers = findLayers(names);
    if (!layers.length || error < MIN_ERROR_SHARE * totalError) return [];
    // An int8 Conv writes int8, so the input of a static layer stays rounded unless the Convs before it change too.
    const roundingLayers = findLayers(inputLayerNames).filter(
      ({ operator, scheme }) => operator.startsWith('Conv') && isStatic(scheme) && scheme === layers[0].scheme,
    );
    const flags = [...layers, ...roundingLayers].map((layer) =>
      formatLayerFlag(layer, chooseRemedy(layer.scheme, record).name, allLayers),
    );
    return [
      {
        names: layers.map(({ name }) => name),
        schemes: [...new Set(layers.map(({ scheme }) => scheme.name))],
        flags: [...new Set(flags)],
        errorShare: error / totalError,
      },
    ];
  });
  return {
    sqnrs: sqnrs.map((layer) => ({ ...layer, isQuantized: quantizedLayers.has(layer.name) })),
    costlyLayers: costlyLayers.sort((a, b) => b.errorShare - a.errorShare),
    sampleCount,
    excessDb: computeExcessDb(measurements),
  };
}
