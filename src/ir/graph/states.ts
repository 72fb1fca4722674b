import type { Graph } from './graph.js';
import type { DeclaredDim, Value } from './node.js';

/** An output that the caller feeds back as an input of the next call. */
export interface RecurrentState {
  input: string;
  output: string;
  /** A KV cache grows with each call. Any other state keeps its size. */
  isKvCache: boolean;
}

const CACHE = /^(past_key_values|past|present)(?=[._]|\d|$)/i;

/** What the two ends of a KV cache have in common, as ".0.key". Nothing, for any other name. */
export function kvCacheSuffix(name: string): string | undefined {
  return CACHE.test(name) ? name.replace(CACHE, '') : undefined;
}

/** What exporters add to a state's name, to tell the two ends apart. */
const MARKS =
  /^(new|next|updated|prev|previous|old|in|input|out|output|init|initial)[._]|[._](new|next|updated|prev|old|in|input|out|output|init|[0n])$/gi;

/** What is left of a name without those marks, as "h" is of both h0 and hn, and "r1" of r1i and r1o. */
function stemOf(name: string): string {
  const unmarked = name.replace(MARKS, '');
  if (unmarked !== name) return unmarked.toLowerCase();
  return name.replace(/(?<=^[hc])[0n]$|(?<=\d)[io]$|(?<=[a-z])N$/, '').toLowerCase();
}

function fits({ declared: a }: Value, { declared: b }: Value): boolean {
  if (a?.type !== b?.type) return false;
  if (!a?.dims || !b?.dims) return true;
  const isOpen = (size: DeclaredDim | undefined): boolean => typeof size !== 'number';
  return (
    a.dims.length === b.dims.length &&
    a.dims.every((size, axis) => isOpen(size) || isOpen(b.dims?.[axis]) || size === b.dims?.[axis])
  );
}

/** By the names of the inputs and outputs. */
export function findStatesByName({ inputs, outputs }: Graph): RecurrentState[] {
  return inputs.flatMap((input) => {
    const isKvCache = kvCacheSuffix(input.name) !== undefined;
    const isTwin = ({ name }: Value): boolean =>
      isKvCache ? kvCacheSuffix(name) === kvCacheSuffix(input.name) : stemOf(name) === stemOf(input.name);
    const output = outputs.find((value) => isTwin(value) && fits(input, value));
    // A model needs something else to work on, and something else to give.
    return output && inputs.length > 1 && outputs.length > 1
      ? [{ input: input.name, output: output.name, isKvCache }]
      : [];
  });
}
