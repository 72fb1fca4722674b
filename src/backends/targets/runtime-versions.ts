/**
 * The ONNX Runtime release that each opset, IR version and quantization feature needs, for `--min-runtime` and for the
 * summary's `Needs` line. A release is identified by its minor version: 21 means ONNX Runtime 1.21.
 */

import type { QuantizeResult } from '../../common/api/results.js';
import type { Graph } from '../../ir/graph/graph.js';

/** The oldest opset in `FIRST_RELEASE_BY_OPSET`. Every supported release loads all older opsets. */
const OLDEST_LISTED_OPSET = 13;

/** The first release that loads each opset. */
const FIRST_RELEASE_BY_OPSET: Record<number, number | undefined> = {
  13: 6,
  14: 8,
  15: 9,
  16: 11,
  17: 12,
  18: 14,
  19: 15,
  20: 17,
  21: 18,
  22: 21,
  23: 23,
  24: 24,
  25: 24,
  26: 25,
  27: 32,
  28: 32,
};

/** The newest version of the ONNX file format (IR) that every supported release loads. */
const BASE_IR_VERSION = 6;

/** The first release that loads each later IR version. */
const FIRST_RELEASE_BY_IR_VERSION = { 7: 6, 8: 9, 9: 15, 10: 18, 11: 23, 12: 24, 13: 24, 14: 32 };

/** The first release that loads each feature and runs it fast. The keys appear in messages. */
const FIRST_RELEASE_BY_FEATURE = {
  'opset 21': 18,
  'group-wise 4-bit weights': 19,
  'a Cast from 4 bits': 23,
  'MatMulNBits with 8 bits': 23,
  "opset 23's QuantizeLinear": 24,
  'group-wise 8-bit weights': 25,
  // 1.24 has the Attention operator, but rejects a mask that differs between heads.
  'fused attention': 25,
};

/** A feature of a written model that older releases lack. */
export type RuntimeFeature = keyof typeof FIRST_RELEASE_BY_FEATURE;

/** Returns the minor version of a version string, such as 21 for "1.21.0". */
export const parseMinorVersion = (version: string): number => Number(version.split('.')[1]);

/** Returns the first release that loads an opset, or Infinity if the opset is newer than all known releases. */
export function findFirstRuntimeForOpset(opset: number): number {
  return FIRST_RELEASE_BY_OPSET[opset] ?? (opset < OLDEST_LISTED_OPSET ? 0 : Infinity);
}

/** The releases of transformers.js, each with the older of the runtimes that it installs for Node and for the browser. */
const RUNTIME_BY_TRANSFORMERS_JS = [
  ['3.0', 19],
  ['3.4', 20],
  ['3.8', 21],
  ['4.0', 24],
  ['4.3', 30],
] as const;

/** Returns the first listed release of transformers.js that has a runtime, such as "1.23", or undefined if none has it yet. */
export function findFirstTransformersJs(runtime: string): string | undefined {
  return RUNTIME_BY_TRANSFORMERS_JS.find(([, minor]) => minor >= parseMinorVersion(runtime))?.[0];
}

/** Returns the newest IR version that ONNX Runtime 1.`minor` loads. */
export function findLatestIrVersion(minor: number): number {
  const loadable = Object.entries(FIRST_RELEASE_BY_IR_VERSION).filter(([, firstRelease]) => firstRelease <= minor);
  return Math.max(BASE_IR_VERSION, ...loadable.map(([irVersion]) => Number(irVersion)));
}

/** Returns the reason and the remedy if `--min-runtime` rules a feature out, and undefined if it allows the feature. */
export function explainRuntimeTooOld(
  { minRuntime = Infinity }: { minRuntime?: number },
  feature: RuntimeFeature,
): string | undefined {
  const firstRelease = FIRST_RELEASE_BY_FEATURE[feature];
  return minRuntime < firstRelease
    ? `that takes ONNX Runtime 1.${firstRelease}, for ${feature}. Raise --min-runtime, or leave --precision out`
    : undefined;
}

/** A minimum release, and the opset or feature that needs it. */
interface RuntimeRequirement {
  minor: number;
  because: string;
}

/** Returns the strictest requirement of a graph's opset and the features that it uses. */
function findStrictestRequirement(graph: Graph, features: readonly RuntimeFeature[]): RuntimeRequirement {
  const { opset } = graph;
  const usedFeatures = [...features];
  const hasQuantizeLinear = graph
    .nodes()
    .some(({ type, isStandardDomain }) => isStandardDomain && type === 'QuantizeLinear');
  if (hasQuantizeLinear && opset === 23) usedFeatures.push("opset 23's QuantizeLinear");

  let strictest: RuntimeRequirement = { minor: findFirstRuntimeForOpset(opset), because: `opset ${opset}` };
  for (const feature of usedFeatures) {
    const minor = FIRST_RELEASE_BY_FEATURE[feature];
    if (minor > strictest.minor) strictest = { minor, because: feature };
  }
  return strictest;
}

/**
 * Returns the oldest release that runs the quantized `model` as intended, or null if its `source` already needed that
 * release.
 */
export function findNewerRuntimeRequirement(
  model: Graph,
  source: Graph,
  features: readonly RuntimeFeature[] = [],
): QuantizeResult['needs'] {
  const { minor, because } = findStrictestRequirement(model, features);
  return minor > findStrictestRequirement(source, []).minor ? { runtime: `1.${minor}`, because } : null;
}

/**
 * Returns a sentence for each improvement to a 4-bit model that `--min-runtime` rules out. The improvements are 4-bit
 * embedding tables, and a vocabulary matrix with 8-bit rows for frequent tokens and 4-bit rows for the rest.
 */
export function describeNewerRuntimeBenefits(minRuntime: number): string[] {
  const benefits: { feature: RuntimeFeature; benefit: string }[] = [
    { feature: 'a Cast from 4 bits', benefit: 'embedding tables could be 4-bit too' },
    { feature: 'group-wise 8-bit weights', benefit: 'a vocabulary could keep 8 bits for just its common tokens' },
  ];
  return benefits
    .filter(({ feature }) => FIRST_RELEASE_BY_FEATURE[feature] > minRuntime)
    .map(({ feature, benefit }) => `From 1.${FIRST_RELEASE_BY_FEATURE[feature]} on, ${benefit}`);
}
