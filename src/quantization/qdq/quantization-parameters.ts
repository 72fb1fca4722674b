import type { Settings } from '../../backends/targets/settings.js';
import { required } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { clipBounds } from '../../ir/operators.js';
import { isOnlyReadByConcat } from './integer-region.js';
import type { Placement, QdqPair, QuantParams, Range } from './qdq-plan.js';

export type QuantParamsOptions = Pick<Settings, 'target' | 'activations' | 'activationType'>;

export type QuantizationMode = 'unsigned' | 'symmetric' | 'asymmetric';

export function chooseQuantizationMode(
  pair: QdqPair,
  signed: boolean,
  { target, activations }: QuantParamsOptions,
): QuantizationMode {
  if (target.signedOnly) return 'symmetric';
  if (!signed) return 'unsigned';
  return activations === 'asymmetric' || (activations === 'auto' && pair.prefersAsymmetric)
    ? 'asymmetric'
    : 'symmetric';
}

/** Keeps the product of two scales a normal float32. */
const SMALLEST_RANGE = 1e-12;

/** The distance between neighbouring codes of the grid that covers a range. */
export function computeStepSize({ low, high }: Range, kind: QuantizationMode): number {
  if (kind === 'symmetric') return Math.max(-low, high) / 127;
  return (Math.max(high, 0) - (kind === 'asymmetric' ? Math.min(low, 0) : 0)) / 255;
}

export const maxQuantizedValue = (type: QuantParams['type']): number => (type === 'uint16' ? 65535 : 255);

export function computeQuantParams(
  range: Range,
  kind: QuantizationMode,
  type: QuantParams['type'],
  ceiling = Infinity,
): QuantParams {
  const top = maxQuantizedValue(type);
  // A tensor that was zero on every sample still needs a scale.
  let scale = Math.fround(
    computeStepSize(range, kind) * 255 > SMALLEST_RANGE ? computeStepSize(range, kind) / (top / 255) : 1 / top,
  );
  if (kind === 'unsigned') {
    // The runtime drops a Clip only if the top code lies within it, so round the scale down.
    scale = Math.min(scale, Math.fround(ceiling / top));
    while (Math.fround(scale * top) > ceiling) scale = Math.fround(scale * (1 - 2 ** -23));
    return { type, scale, zeroPoint: type === 'int8' ? -128 : 0 };
  }
  const zeroPoint = kind === 'symmetric' ? 128 : Math.min(top, Math.round(-Math.min(range.low, 0) / scale));
  return { type, scale, zeroPoint: type === 'int8' ? zeroPoint - 128 : zeroPoint };
}

function span({ type, scale, zeroPoint }: QuantParams): Range {
  const lowest = type === 'int8' ? -128 : 0;
  return { low: (lowest - zeroPoint) * scale, high: (lowest + 255 - zeroPoint) * scale };
}

/** How much coarser a Concat's grid may be, for an input that others read too to take it. */
const SHARING_SLACK = 1.3;

/** The Concat that is the only reader of a tensor. Its grid costs that tensor nothing, and spares a table lookup. */
export function feedsOnlyIntegerConcat(value: Value, placement: Placement): boolean {
  const reader = isOnlyReadByConcat(value) ? value.soleConsumer : undefined;
  return reader !== undefined && placement.integerNodes.has(reader.id) && placement.pairs.has(reader.id);
}

function canAdopt(root: Value, own: QuantParams, shared: QuantParams, placement: Placement): boolean {
  const mine = span(own);
  const theirs = span(shared);
  const clip = clipBounds(root.producer);
  if (clip && (theirs.low < clip[0] || Math.fround(theirs.high) > clip[1])) return false;
  if (feedsOnlyIntegerConcat(root, placement)) return true;
  const covers = theirs.high >= mine.high - own.scale && theirs.low <= mine.low + own.scale;
  return covers && shared.scale <= own.scale * SHARING_SLACK;
}

export function chooseQuantParams(
  graph: Graph,
  placement: Placement,
  ranges: ReadonlyMap<string, Range>,
  options: QuantParamsOptions,
): Map<string, QuantParams> {
  const type = options.target.signedOnly ? 'int8' : options.activationType;
  const roots = new Map<string, QuantParams>();
  for (const [name, pair] of placement.pairs) {
    if (pair.paramsSource !== name) continue;
    const range = required(ranges.get(name), `range of ${name}`);
    const ceiling = clipBounds(graph.value(name).producer)?.[1];
    roots.set(name, computeQuantParams(range, chooseQuantizationMode(pair, range.low < 0, options), type, ceiling));
  }
  const rootOf = (name: string): string => required(placement.pairs.get(name), `pair on ${name}`).paramsSource;
  const gridOf = (name: string): QuantParams => required(roots.get(rootOf(name)), `grid of ${name}`);

  const adopted = new Set<string>();
  for (const concat of graph.nodes().reverse()) {
    if (concat.op !== 'Concat' || !placement.integerNodes.has(concat.id) || !placement.pairs.has(concat.id)) continue;
    for (const root of concat.operands.map(({ name }) => rootOf(name))) {
      if (adopted.has(root) || !canAdopt(graph.value(root), gridOf(root), gridOf(concat.id), placement)) continue;
      roots.set(root, gridOf(concat.id));
      adopted.add(root);
    }
  }
  return new Map([...placement.pairs.keys()].map((name) => [name, gridOf(name)]));
}
