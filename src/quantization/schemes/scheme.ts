/**
 * The interface that every quantization scheme implements, such as static QDQ, dynamic int8 or group-wise int4.
 *
 * A `Scheme` prepares some parts of a model and returns a `CandidateSet`. The pipeline picks the `Candidate` from that
 * set that meets the user's *accuracy target* (a minimum SQNR or agreement with FP32), if there is one, and builds it
 * into `QuantizedParts`. A *part* is one ONNX graph of a model, such as its encoder or its decoder.
 */

import type { Settings } from '../../backends/targets/settings.js';
import type { QuantizeOptions } from '../../common/api/options.js';
import type { RunSummary } from '../../common/api/results.js';
import { once } from '../../common/once.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import type { ModelPart, RunContext } from '../prepare/run-context.js';
import type { SampleSplit } from '../prepare/samples.js';
import type { CalibratedPart } from './static/quantize-part.js';

/**
 * The fields of the run's summary that say which layers a scheme left in float and why, and on the NPU (Qualcomm's HTP)
 * how many layers have 8-bit and 16-bit activations.
 */
export interface LayerReport extends Pick<RunSummary, 'floatLayers' | 'floatRegions' | 'layerWidths'> {
  /** The layers that stay in float to meet an accuracy target. */
  keptForAccuracyTarget?: {
    layers: string[];
    /** The estimated FP32 time of these layers, in nanoseconds. */
    cost: number;
    /** The estimated FP32 time of all layers, in nanoseconds. */
    totalCost: number;
  };
}

/** One or more parts of a model, quantized as one candidate specifies. */
export interface QuantizedParts {
  /**
   * Returns one quantized graph for each part.
   * @param isForWriting Whether the graphs will be written. Graphs that are only evaluated skip the rewrites that affect speed
   * alone.
   */
  emitGraphs(isForWriting: boolean): Promise<Graph[]>;
  /**
   * The extra bytes spent on weights that were promoted to a wider type for accuracy. To meet a size limit,
   * `rebuildWithin` can spend fewer.
   */
  higherPrecisionBytes: number;
  /**
   * Builds the most accurate variant whose `higherPrecisionBytes` is at most `bytes`. Absent if the scheme promotes no
   * weights.
   */
  rebuildWithin?(bytes: number): Promise<QuantizedParts>;
  /** The latency that the cost model predicts, as a fraction of FP32's. Absent if the scheme makes no prediction. */
  relativeTime?: number;
  reportLayers(): LayerReport;
  /**
   * Warns if the runtime did not fuse the final graph into the intended quantized kernels.
   * @param kernels The nodes of the graph after the runtime has optimized it.
   */
  checkKernels(graph: Graph, kernels: readonly Node[]): Promise<void>;
  /**
   * The Q/DQ placement and its calibration, which the `ablate` command and the HTML report read. Only static and
   * weight-only quantization set it.
   */
  calibratedPart?: CalibratedPart;
}

/** One trade-off between accuracy and speed or size, which has not been built yet. */
export interface Candidate {
  /** The predicted squared error at the outputs, divided by the squared signal. */
  error: number;
  build(): Promise<QuantizedParts>;
}

/** The candidates that one scheme can build for some parts. The search picks one that meets the user's limits. */
export interface CandidateSet {
  parts: readonly ModelPart[];
  /**
   * The calibration and evaluation sets that the scheme used. A scheme may calibrate on more or fewer samples than the
   * split that was passed in has.
   */
  samples: SampleSplit;
  /** The reason why accuracy measured on these samples cannot be trusted, if there is one. */
  unreliableReason?: string;
  /** Builds the default candidate, which is used when there is no accuracy target. */
  buildDefault(): Promise<QuantizedParts>;
  /** Lists the candidates for an accuracy target: the default one first, and then the others by increasing accuracy. */
  listCandidates(): Promise<Candidate[]>;
  /**
   * Predicts the default candidate's latency (`time`, as a fraction of FP32's) and its `error`, without building the
   * candidate. `measureError` measures the same kind of error in another scheme's graphs, so that the two can be
   * compared.
   */
  estimateDefaultCost?(): Promise<{ time: number; error: number; measureError(graphs: Graph[]): Promise<number> }>;
  /**
   * A phrase for the most accurate candidate, which ends the message for a missed accuracy target, as in "cannot reach
   * 60 dB even in 8 bits". Absent for static quantization, whose candidates end where they stop being faster than FP32.
   */
  mostAccuratePlanDescription?: string;
}

/** A quantization scheme: one way to store the weights of layers and to compute with them. */
export interface Scheme {
  /** A noun phrase for messages, such as "dynamic quantization". */
  name: string;
  /** Whether the scheme is allowed for this part, given `--precision` and the target. */
  appliesTo(part: ModelPart, run: RunContext): boolean;
  /** Whether the scheme may replace the part's default scheme when the default is predicted to be inaccurate. */
  isFallbackFor?(part: ModelPart, run: RunContext): boolean;
  /** Returns the reason why these parts cannot use the scheme, with a remedy, or undefined if they can. */
  findUnsupportedReason?(parts: readonly ModelPart[], run: RunContext): string | undefined;
  /** A lower bound on the stored bytes per matrix weight, which rules out schemes that cannot meet a size limit. */
  minBytesPerWeight: number;
  /** Whether the scheme overfits its calibration set, and so must be evaluated on held-out samples. */
  overfits?: boolean;
  /** Lists the options that have no effect on this scheme, so that the user can be warned. */
  ignoredOptions(settings: Settings): (keyof QuantizeOptions)[];
  /**
   * Returns one candidate set for all the parts if the scheme quantizes shared weights jointly, and otherwise one set
   * per part.
   */
  createCandidateSets(parts: readonly ModelPart[], samples: SampleSplit, run: RunContext): Promise<CandidateSet[]>;
}

/** The options that apply only to static quantization with Q/DQ pairs. */
export const STATIC_QDQ_OPTIONS = ['method', 'placement', 'activationType', 'activations'] as const;

/** Returns the members of a `CandidateSet` that has exactly one candidate, which is built at most once. */
export function createSingleCandidate(
  build: () => Promise<QuantizedParts>,
): Pick<CandidateSet, 'buildDefault' | 'listCandidates'> {
  const buildOnce = once(build);
  return { buildDefault: buildOnce, listCandidates: async () => [{ error: 0, build: buildOnce }] };
}
