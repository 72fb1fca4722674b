/** Implements `--exclude` and `--exclude-op`, whose glob patterns select nodes that stay exactly as they are. */

import { distance } from 'fastest-levenshtein';
import type { QuantizationOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { editAllScopes } from '../../ir/onnx/bodies.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';

type Exclusions = Pick<QuantizationOptions, 'exclude' | 'excludeOp'>;

/**
 * The fields that a pattern can match. A node's `displayName` is its name, or the name of its first output if it has
 * none.
 */
type NodeIdentity = Pick<Node, 'displayName' | 'type'>;

/** One pattern from the command line, compiled. */
interface ExclusionPattern {
  flag: string;
  pattern: string;
  field: keyof NodeIdentity;
  regExp: RegExp;
}

/** The number of similar names that an error suggests. */
const MAX_SUGGESTIONS = 3;

/**
 * Compiles a glob. `*` also matches slashes, since exporters name nodes like paths and "/head/*" should cover the whole
 * head.
 */
function globToRegExp(pattern: string): RegExp {
  const escaped = pattern.replace(/\*+/g, '*').replace(/[.+^${}()|[\]\\]/g, '\\$&');
  return new RegExp(`^${escaped.replaceAll('*', '.*').replaceAll('?', '.')}$`, 'su');
}

/**
 * Returns a quoted list of the names most like a pattern. Names that contain it come first, and the rest by edit
 * distance.
 */
function suggestSimilarNames(pattern: string, names: string[]): string {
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

function compilePatterns({ exclude = [], excludeOp = [] }: Exclusions): ExclusionPattern[] {
  const compile = (flag: string, field: keyof NodeIdentity, patterns: readonly string[]): ExclusionPattern[] =>
    patterns.map((pattern) => ({ flag, pattern, field, regExp: globToRegExp(pattern) }));
  return [...compile('--exclude', 'displayName', exclude), ...compile('--exclude-op', 'type', excludeOp)];
}

const listSubgraphNodes = (graph: Graph): NodeIdentity[] => graph.nodes().flatMap((node) => listNestedNodes(node));

/**
 * Checks that each pattern matches a node in one of these graphs or in their subgraphs.
 * @throws If one does not. The message suggests similar names.
 */
export function checkExclusions(graphs: readonly Graph[], exclusions: Exclusions): void {
  for (const { flag, pattern, field, regExp } of compilePatterns(exclusions)) {
    const names = graphs.flatMap((graph) => [...graph.nodes(), ...listSubgraphNodes(graph)]).map((node) => node[field]);
    if (names.some((name) => regExp.test(name))) continue;
    const problem = `${flag} "${pattern}" matches no node`;
    throw new KenosisError('invalid-option', `${problem}. The nearest are ${suggestSimilarNames(pattern, names)}.`);
  }
}

/**
 * Marks the matching nodes as excluded, so that they are neither rewritten nor quantized, and returns the same graph.
 */
export function markExclusions(graph: Graph, exclusions: Exclusions): Graph {
  const patterns = compilePatterns(exclusions);
  const matches = (node: NodeIdentity): boolean => patterns.some(({ field, regExp }) => regExp.test(node[field]));
  const markMatches = (scope: Graph): void => {
    for (const node of scope.nodes().filter(matches)) node.excluded = true;
  };
  // A *scope* is the graph or one of its subgraphs. Editing subgraphs re-serializes them, so it is done only if one
  // holds a match.
  if (listSubgraphNodes(graph).some(matches)) editAllScopes(graph, markMatches);
  else markMatches(graph);
  return graph;
}
