import { distance } from 'fastest-levenshtein';
import type { Graph } from '../graph/graph.js';
import type { Node } from '../graph/node.js';
import { KenosisError } from '../support/errors.js';

/** `*` crosses slashes: exporters name nodes like paths, and "/head/*" should mean all of the head. */
function globToRegExp(pattern: string): RegExp {
  const escaped = pattern.replace(/\*+/g, '*').replace(/[.+^${}()|[\]\\]/g, '\\$&');
  return new RegExp(`^${escaped.replaceAll('*', '.*').replaceAll('?', '.')}$`, 'su');
}

function nearest(pattern: string, names: string[]): string {
  const wanted = pattern.replace(/[*?]/g, '').toLowerCase();
  const scored = [...new Set(names)].map((name) => {
    const lower = name.toLowerCase();
    return { name, score: lower.includes(wanted) ? -1 / lower.length : distance(wanted, lower) };
  });
  const best = scored.sort((a, b) => a.score - b.score).slice(0, 3);
  return best.map(({ name }) => `"${name}"`).join(', ');
}

/** Marks the nodes that no rewrite or plan may touch. A node with no name goes by its first output's. */
export function markExcluded(graph: Graph, names: readonly string[], types: readonly string[]): void {
  const nodes = graph.nodes();
  const mark = (flag: string, pattern: string, key: (node: Node) => string): void => {
    const glob = globToRegExp(pattern);
    const matches = nodes.filter((node) => glob.test(key(node)));
    if (!matches.length) {
      throw new KenosisError(
        'invalid-option',
        `${flag} "${pattern}" matches no node. The nearest are ${nearest(pattern, nodes.map(key))}.`,
      );
    }
    for (const node of matches) node.excluded = true;
  };
  for (const pattern of names) mark('--exclude', pattern, (node) => node.label);
  for (const pattern of types) mark('--exclude-op', pattern, (node) => node.type);
}
