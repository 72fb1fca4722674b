/**
 * Finds a model's recurrent states: outputs that the caller feeds back as inputs of the next call, such as a KV cache
 * or an RNN's hidden state. ONNX does not record these links, so they are inferred from the names.
 */

import type { Graph } from './graph.js';
import type { DeclaredDim, Value } from './node.js';

/** The names of a graph input and of the output that is fed back into it on the next call. */
export interface RecurrentState {
  input: string;
  output: string;
  /** Whether the state is a KV cache, which grows with each call. Any other state keeps its size. */
  isKvCache: boolean;
}

const KV_CACHE_PREFIX = /^(past_key_values|past|present)(?=[._]|\d|$)/i;

/**
 * Returns the end of a name that a KV cache's input and output share, such as ".0.key" for "past_key_values.0.key" and
 * "present.0.key". Returns undefined if the name is not a KV cache's.
 */
export function kvCacheSuffix(name: string): string | undefined {
  return KV_CACHE_PREFIX.test(name) ? name.replace(KV_CACHE_PREFIX, '') : undefined;
}

/** The prefixes and suffixes that exporters add to a state's name to tell its input from its output. */
const DIRECTION_AFFIXES =
  /^(new|next|updated|prev|previous|old|in|input|out|output|init|initial)[._]|[._](new|next|updated|prev|old|in|input|out|output|init|[0n])$/gi;

/** Returns the stem that a state's input and output share: "h" for h0 and hn, or "r1" for r1i and r1o. */
function stripDirectionAffixes(name: string): string {
  const stripped = name.replace(DIRECTION_AFFIXES, '');
  if (stripped !== name) return stripped.toLowerCase();
  return name.replace(/(?<=^[hc])[0n]$|(?<=\d)[io]$|(?<=[a-z])N$/, '').toLowerCase();
}

/** Whether two values are declared with the same type, and with shapes that do not contradict each other. */
function haveCompatibleDeclarations({ declared: a }: Value, { declared: b }: Value): boolean {
  if (a?.type !== b?.type) return false;
  if (!a?.dims || !b?.dims) return true;
  const isDynamic = (size: DeclaredDim | undefined): boolean => typeof size !== 'number';
  return (
    a.dims.length === b.dims.length &&
    a.dims.every((size, axis) => isDynamic(size) || isDynamic(b.dims?.[axis]) || size === b.dims?.[axis])
  );
}

/** Returns the graph inputs that are states, each with the output whose name, type and shape match that input's. */
export function findStatesByName({ inputs, outputs }: Graph): RecurrentState[] {
  return inputs.flatMap((input) => {
    const isKvCache = kvCacheSuffix(input.name) !== undefined;
    const hasMatchingName = ({ name }: Value): boolean =>
      isKvCache
        ? kvCacheSuffix(name) === kvCacheSuffix(input.name)
        : stripDirectionAffixes(name) === stripDirectionAffixes(input.name);
    const output = outputs.find((value) => hasMatchingName(value) && haveCompatibleDeclarations(input, value));
    // A stateful model also has at least one input and one output besides the state.
    return output && inputs.length > 1 && outputs.length > 1
      ? [{ input: input.name, output: output.name, isKvCache }]
      : [];
  });
}
