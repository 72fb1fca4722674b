/** Implements `--exclude` and `--exclude-op`, whose glob patterns select nodes that stay exactly as they are. */

import type { QuantizationOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { globToRegExp, suggestSimilarNames } from '../../common/glob.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { editAllScopes } from '../../ir/onnx/bodies.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';

type Exclusions = Pick<QuantizationOptions, 'exclude' | 'excludeOp'>;

/** The fields that a pattern can match. */
type NodeIdentity = Pick<Node, 'displayName' | 'modulePath' | 'type'>;

/** One pattern from the command line, compiled. */
interface ExclusionPattern {
  flag: string;
  pattern: string;
  regExp: RegExp;
  /** Lists the texts of a node that the pattern is tried on. */
  listNames(node: NodeIdentity): string[];
}

function compilePatterns({ exclude = [], excludeOp = [] }: Exclusions): ExclusionPattern[] {
  const compile = (
    flag: string,
    patterns: readonly string[],
    listNames: ExclusionPattern['listNames'],
  ): ExclusionPattern[] => patterns.map((pattern) => ({ flag, pattern, listNames, regExp: globToRegExp(pattern) }));
  return [
    ...compile('--exclude', exclude, ({ displayName, modulePath }) =>
      modulePath ? [modulePath, displayName] : [displayName],
    ),
    ...compile('--exclude-op', excludeOp, ({ type }) => [type]),
  ];
}

const listSubgraphNodes = (graph: Graph): NodeIdentity[] => graph.nodes().flatMap((node) => listNestedNodes(node));

/**
 * Checks that each pattern matches a node in one of these graphs or in their subgraphs.
 * @throws If one does not. The message suggests similar names.
 */
export function checkExclusions(graphs: readonly Graph[], exclusions: Exclusions): void {
  for (const { flag, pattern, listNames, regExp } of compilePatterns(exclusions)) {
    const names = graphs.flatMap((graph) => [...graph.nodes(), ...listSubgraphNodes(graph)]).flatMap(listNames);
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
  const matches = (node: NodeIdentity): boolean =>
    patterns.some(({ listNames, regExp }) => listNames(node).some((name) => regExp.test(name)));
  const markMatches = (scope: Graph): void => {
    for (const node of scope.nodes().filter(matches)) node.excluded = true;
  };
  // A *scope* is the graph or one of its subgraphs. Editing subgraphs re-serializes them, so it is done only if one
  // holds a match.
  if (listSubgraphNodes(graph).some(matches)) editAllScopes(graph, markMatches);
  else markMatches(graph);
  return graph;
}
