/** Writes the `--layer` flag for one layer, in a form that can be pasted into a shell. */

import { escapeGlob, globToRegExp } from '../common/glob.js';
import type { ModelLayer } from '../quantization/plan/model-layers.js';

/** The characters that a POSIX shell interprets inside double quotes. */
const SPECIAL_IN_DOUBLE_QUOTES = /["$`\\!]/;
/** The characters that a page does not show as they are, so they cannot be copied from it. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/** Quotes an argument. Double quotes are preferred, since they also work in the shells of Windows. */
function quoteForShell(text: string): string {
  return SPECIAL_IN_DOUBLE_QUOTES.test(text) ? `'${text.replaceAll("'", "'\\''")}'` : `"${text}"`;
}

/**
 * Returns the flag that gives a layer a scheme. A module that is called twice gives its path to two layers, so the flag uses
 * the first of the layer's names that matches no other layer of `allLayers`.
 */
export function formatLayerFlag(layer: ModelLayer, scheme: string, allLayers: readonly ModelLayer[]): string {
  const listNames = ({ name, aliases }: ModelLayer): string[] => [name, ...aliases];
  const otherNames = allLayers.filter((other) => other.name !== layer.name).flatMap(listNames);
  const globs = listNames(layer).map((name) => escapeGlob(name).replace(UNPRINTABLE, '?'));
  const isUnambiguous = (glob: string): boolean => {
    const regExp = globToRegExp(glob);
    return !otherNames.some((name) => regExp.test(name));
  };
  return `--layer ${quoteForShell(`${globs.find(isUnambiguous) ?? globs[0]}=${scheme}`)}`;
}
