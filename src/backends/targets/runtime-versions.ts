import type { QuantizeResult } from '../../common/api/results.js';
import type { Graph } from '../../ir/graph/graph.js';

/** The minor version of the first ONNX Runtime to take each opset, from 13 on. */
const FIRST_WITH_OPSET = [6, 8, 9, 11, 12, 14, 15, 17, 18, 21, 23, 24, 24, 25, 32, 32];
/** The same for each version of the file format (IR), from 7 on. */
const FIRST_WITH_IR = [6, 9, 15, 18, 23, 24, 24, 32];

/** The first minor version that loads each feature, and runs it fast. */
const FIRST_WITH = {
  'opset 21': 18,
  'group-wise 4-bit weights': 19,
  'a Cast from 4 bits': 23,
  "opset 23's QuantizeLinear": 24,
  'group-wise 8-bit weights': 25,
  // 1.24 refuses a mask that differs by head.
  'fused attention': 25,
};

export type RuntimeFeature = keyof typeof FIRST_WITH;

export const parseMinorVersion = (version: string): number => Number(version.split('.')[1]);

/** The minor version of the first ONNX Runtime that loads this opset. A later opset than the table's needs a later runtime than any in it. */
export const findFirstRuntimeForOpset = (opset: number): number =>
  FIRST_WITH_OPSET[opset - 13] ?? (opset < 13 ? 0 : Infinity);

/** The latest IR version that ONNX Runtime 1.`minor` loads. */
export const findLatestIrVersion = (minor: number): number =>
  6 + FIRST_WITH_IR.filter((first) => first <= minor).length;

/** Why `--min-runtime` rules a feature out, if it does. */
export function explainRuntimeTooOld(
  { minRuntime = Infinity }: { minRuntime?: number },
  feature: RuntimeFeature,
): string | undefined {
  const first = FIRST_WITH[feature];
  return minRuntime < first
    ? `that takes ONNX Runtime 1.${first}, for ${feature}. Raise --min-runtime, or leave --precision out`
    : undefined;
}

interface Need {
  minor: number;
  because: string;
}

function largestNeed(graph: Graph, features: readonly RuntimeFeature[]): Need {
  const { opset } = graph;
  const hasPairs = graph.nodes().some(({ type, isStandardDomain: standard }) => standard && type === 'QuantizeLinear');
  const all: RuntimeFeature[] = hasPairs && opset === 23 ? [...features, "opset 23's QuantizeLinear"] : [...features];
  const ofOpset = { minor: findFirstRuntimeForOpset(opset), because: `opset ${opset}` };
  return all
    .map((because): Need => ({ minor: FIRST_WITH[because], because }))
    .reduce((a, b) => (b.minor > a.minor ? b : a), ofOpset);
}

/** The oldest ONNX Runtime that runs a model as planned, where that is newer than its source needed. */
export function findNewerRuntimeRequirement(
  model: Graph,
  source: Graph,
  features: readonly RuntimeFeature[] = [],
): QuantizeResult['needs'] {
  const [ours, theirs] = [largestNeed(model, features), largestNeed(source, [])];
  return ours.minor > theirs.minor ? { runtime: `1.${ours.minor}`, because: ours.because } : null;
}

/** What the versions after `--min-runtime` would add to a model of four bits. */
export function describeNewerRuntimeBenefits(minRuntime: number): string[] {
  const gains: [RuntimeFeature, string][] = [
    ['a Cast from 4 bits', 'tables could have four bits too'],
    ['group-wise 8-bit weights', 'a vocabulary could have eight bits for just its common tokens'],
  ];
  return gains.flatMap(([feature, gain]) =>
    FIRST_WITH[feature] > minRuntime ? `From 1.${FIRST_WITH[feature]} on, ${gain}` : [],
  );
}
