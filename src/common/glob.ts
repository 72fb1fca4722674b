/** Matches the globs by which flags select nodes and layers, and suggests names for a glob that matches none. */

import { distance } from 'fastest-levenshtein';

/** The number of similar names that an error suggests. */
const MAX_SUGGESTIONS = 3;

/**
 * Compiles a glob. `*` also matches slashes, since exporters name nodes like paths and "/head/*" should cover the whole
 * head. A backslash makes a following `*`, `?` or backslash literal.
 */
export function globToRegExp(pattern: string): RegExp {
  const source = pattern.replace(/\\[*?\\]|\*+|[?.+^${}()|[\]\\]/g, (token) => {
    if (token.startsWith('*')) return '.*';
    return token === '?' ? '.' : `\\${token.at(-1)}`;
  });
  return new RegExp(`^${source}$`, 'su');
}

/** Returns the glob that matches only this name. */
export const escapeGlob = (name: string): string => name.replace(/[*?\\]/g, '\\$&');

/**
 * Returns a quoted list of the names most like a pattern. Names that contain it come first, and the rest by edit
 * distance.
 */
export function suggestSimilarNames(pattern: string, names: string[]): string {
  const literal = pattern.replace(/[*?]/g, '').toLowerCase();
  const scored = [...new Set(names)].map((name) => {
    const lowerCaseName = name.toLowerCase();
    // Lower scores rank first. The negative ones put shorter names before longer ones.
    const score = lowerCaseName.includes(literal) ? -1 / lowerCaseName.length : distance(literal, lowerCaseName);
    return { name, score };
  });
  const best = scored.sort((a, b) => a.score - b.score).slice(0, MAX_SUGGESTIONS);
  return best.map(({ name }) => `"${name}"`).join(', ');
}
