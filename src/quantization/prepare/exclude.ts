import { distance } from 'fastest-levenshtein';
import type { QuantizationOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { editAllScopes } from '../../ir/onnx/bodies.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';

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

type Exclusions = Pick<QuantizationOptions, 'exclude' | 'excludeOp'>;
type Named = Pick<Node, 'label' | 'type'>;

/** A node with no name goes by its first output's. */
function patternsOf({
  exclude = [],
  excludeOp = [],
}: Exclusions): { flag: string; pattern: string; key: keyof Named; glob: RegExp }[] {
  return [
    ...exclude.map((pattern) => ({ flag: '--exclude', pattern, key: 'label' as const, glob: globToRegExp(pattern) })),
    ...excludeOp.map((pattern) => ({
      flag: '--exclude-op',
      pattern,
      key: 'type' as const,
      glob: globToRegExp(pattern),
    })),
  ];
}

const nestedIn = (graph: Graph): Named[] => graph.nodes().flatMap((node) => listNestedNodes(node));

/** Each pattern must match some node of some graph, at any depth. */
export function checkExclusions(graphs: readonly Graph[], exclusions: Exclusions): void {
  for (const { flag, pattern, key, glob } of patternsOf(exclusions)) {
    const names = graphs.flatMap((graph) => [...graph.nodes(), ...nestedIn(graph)]).map((node) => node[key]);
    if (names.some((name) => glob.test(name))) continue;
    const problem = `${flag} "${pattern}" matches no node`;
    throw new KenosisError('invalid-option', `${problem}. The nearest are ${nearest(pattern, names)}.`);
  }
}

/** Marks the nodes that no rewrite or plan may touch. */
export function markExclusions(graph: Graph, exclusions: Exclusions): Graph {
  const patterns = patternsOf(exclusions);
  const matches = (node: Named): boolean => patterns.some(({ key, glob }) => glob.test(node[key]));
  const mark = (scope: Graph): void => {
    for (const node of scope.nodes().filter(matches)) node.excluded = true;
  };
  if (nestedIn(graph).some(matches)) editAllScopes(graph, mark);
  else mark(graph);
  return graph;
}
