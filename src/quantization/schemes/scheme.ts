import type { Settings } from '../../backends/targets/settings.js';
import type { QuantizeOptions } from '../../common/api/options.js';
import type { RunSummary } from '../../common/api/results.js';
import { once } from '../../common/once.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import type { ModelPart, RunContext } from '../prepare/run-context.js';
import type { SampleSplit } from '../prepare/samples.js';
import type { CalibratedPart } from './static/quantize-part.js';

/** What a summary says of the layers that a format left in float. */
export interface LayerReport extends Pick<RunSummary, 'floatLayers' | 'floatRegions' | 'layerWidths'> {
  /** Those that a budget put there, and the estimated work of those and of all layers. */
  keptForAccuracyTarget?: { layers: string[]; cost: number; totalCost: number };
}

/** Some parts of a model, quantized by one plan. */
export interface QuantizedParts {
  /** One for each part. Only the `final` ones get the rewrites that change nothing but their speed. */
  emitGraphs(final: boolean): Promise<Graph[]>;
  /** The bytes that this plan spends on fidelity, and that a smaller plan would not. */
  promotedBytes: number;
  /** The most faithful plan that spends no more than this on it. Absent where there is no other. */
  rebuildWithin?(bytes: number): Promise<QuantizedParts>;
  /** Its time by the target's table, as a share of FP32's. Only where the plan was chosen by it. */
  relativeTime?: number;
  reportLayers(): LayerReport;
  /** Says so if the runtime does not run a final graph as planned. `kernels` are the nodes that it runs. */
  checkKernels(graph: Graph, kernels: readonly Node[]): Promise<void>;
  /** Only where there are pairs, which `ablate` and the report look into. */
  calibratedPart?: CalibratedPart;
}

export interface Candidate {
  /** Predicted, as a share of the signal's energy. */
  error: number;
  build(): Promise<QuantizedParts>;
}

/** What a format can make of some parts. The search chooses from it, and holds the result to the user's limits. */
export interface CandidateSet {
  parts: readonly ModelPart[];
  /** As the format used them. */
  samples: SampleSplit;
  /** Why those prove nothing of the model, if so. */
  unreliableReason?: string;
  /** The best trade of speed against answers. */
  buildDefault(): Promise<QuantizedParts>;
  /** For a budget: the usual plan, and then ever more faithful ones. */
  listCandidates(): Promise<Candidate[]>;
  /** The usual plan's time and error, before it is built, and a way to measure that error in another format's graphs. */
  predictDefault?(): Promise<{ time: number; error: number; measureError(graphs: Graph[]): Promise<number> }>;
  /** What ends that list, in words, unless it is the speed. */
  limitDescription?: string;
}

/** A way to store layers and to compute with them. */
export interface Scheme {
  /** Completes "it has". */
  name: string;
  /** This is where `--precision` narrows the formats. */
  appliesTo(part: ModelPart, run: RunContext): boolean;
  /** Whether it may take a part over from an earlier format whose result is poor. */
  isFallbackFor?(part: ModelPart, run: RunContext): boolean;
  /** Why it cannot serve these parts together, if it cannot. */
  findUnsupportedReason?(parts: readonly ModelPart[], run: RunContext): string | undefined;
  /** The least that a matrix takes for each weight. */
  minBytesPerWeight: number;
  /** It fits its samples so closely that they cannot judge it. */
  overfits?: boolean;
  /** The options that have no effect on it. */
  ignoredOptions(settings: Settings): (keyof QuantizeOptions)[];
  /** One offer for all the parts, if they share weights, or else one for each. */
  createCandidateSets(parts: readonly ModelPart[], samples: SampleSplit, run: RunContext): Promise<CandidateSet[]>;
}

/** The options that only a format with pairs can use. */
export const STATIC_QDQ_OPTIONS = ['method', 'placement', 'activationType', 'activations'] as const;

/** For an offer that has nothing to choose. */
export function createSingleCandidate(
  build: () => Promise<QuantizedParts>,
): Pick<CandidateSet, 'buildDefault' | 'listCandidates'> {
  const usual = once(build);
  return { buildDefault: usual, listCandidates: async () => [{ error: 0, build: usual }] };
}
