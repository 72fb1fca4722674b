import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { product, Tensor } from '../graph/tensor.js';
import { DATA_TYPES } from '../onnx/tensors.js';
import { inherit, liveNodes, type Rewrite } from '../rewrite/rewrite.js';
import { withSession } from '../runtime/session.js';
import { RANDOM } from '../targets/operators.js';

/** Folding may grow a tensor to this many elements. Beyond it, an Expand or a Tile is left to the runtime. */
const SMALL = 4096;

const sizeOf = (value: Value): number => product(value.shape ?? []);

function isFoldable(node: Node, known: (value: Value) => boolean, graph: Graph): boolean {
  if (!node.op || RANDOM.has(node.op) || node.captures.length || !node.operands.length) return false;
  const budget = Math.max(
    SMALL,
    node.operands.map(sizeOf).reduce((a, b) => a + b),
  );
  const storable = (value: Value): boolean =>
    value.type !== undefined && sizeOf(value) <= budget && !graph.outputs.includes(value);
  return node.operands.every(known) && node.results.every(storable);
}

/** Has the runtime compute whatever depends on constants alone, such as a weight behind a Cast or a Transpose. */
export const foldConstants: Rewrite = {
  name: 'fold-constants',
  async apply(graph) {
    // A CastLike reads only the type of its second input.
    for (const node of liveNodes(graph, 'CastLike')) {
      const type = node.inputs[1]?.type;
      if (type) graph.replace(node.output, inherit(graph.add('Cast', [node.input], { to: DATA_TYPES[type] }), node));
    }
    const folded = new Set<Node>();
    const known = (value: Value): boolean =>
      value.producer ? folded.has(value.producer) : value.constant?.type !== undefined;
    for (const node of graph.nodes()) if (isFoldable(node, known, graph)) folded.add(node);
    const needed = [...folded]
      .flatMap((node) => node.results)
      .filter((value) => [...value.consumers].some((consumer) => !folded.has(consumer)));
    if (needed.length) {
      const evaluator = graph.excerpt(needed.map(({ name }) => name));
      const results = await withSession(evaluator, { optimization: 'disabled' }, (session) => session.run({}));
      for (const value of needed) value.constant = Tensor.of(results[value.name]);
    }
    for (const node of folded) graph.remove(node);
  },
};
