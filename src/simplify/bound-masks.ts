import { guardedBy, mayMask } from '../graph/masking.js';
import type { Node, Value } from '../graph/node.js';
import { Tensor } from '../graph/tensor.js';
import { liveNodes, type Rewrite } from '../rewrite/rewrite.js';
import { readersOf } from '../targets/operators.js';

/** A score this far below the others counts for nothing, unless scores are themselves in the thousands. */
const MASKS = { float16: -1e4, pairs: -100 };

const SHAPES_A_MASK =
  /^(Where|Mul|Add|Sub|Expand|ConstantOfShape|Max|Clip|Min|Equal|Trilu|Slice|Cast|Unsqueeze|Reshape)$/;

/** Whether all that a value does is to shape what a Softmax reads. */
function endsInSoftmax(value: Value, known: Map<Value, boolean>): boolean {
  const leadsOn = (reader: Node): boolean =>
    reader.op === 'Softmax' || (SHAPES_A_MASK.test(reader.op) && endsInSoftmax(reader.output, known));
  known.set(value, known.get(value) ?? (!value.pinned && readersOf(value).every(leadsOn)));
  return known.get(value) ?? false;
}

/** Brings the huge constant of an attention mask into a range that float16, or a grid, can hold. A guard against NaN is then needless. */
export const boundMasks: Rewrite = {
  name: 'bound-masks',
  suits: ({ target }) => target.arithmetic === 'float16' || target.pairs !== 'layers',
  apply(graph, { target }) {
    const least = target.pairs === 'all' ? MASKS.pairs : MASKS.float16;
    const bounded = (tensor: Tensor | undefined): Tensor | undefined => {
      if (tensor?.type !== 'float32' || !tensor.floats().some((x) => mayMask(x) && x < least)) return undefined;
      const values = tensor.floats().map((x) => (mayMask(x) ? least : x));
      return Tensor.from('float32', values, tensor.dims);
    };
    const known = new Map<Value, boolean>();
    const { revision } = graph;
    for (const node of liveNodes(graph)) {
      if (!SHAPES_A_MASK.test(node.op) || !endsInSoftmax(node.output, known)) continue;
      const fill = node.attributes.get('value');
      const tensor = bounded(fill && 'tensor' in fill ? fill.tensor : undefined);
      if (tensor) node.set({ value: { tensor } });
      for (const operand of node.operands) {
        const own = bounded(operand.constant);
        if (own) node.replaceInput(operand, graph.constant(own, operand.name));
      }
    }
    for (const guard of graph.revision === revision ? [] : liveNodes(graph, 'Where')) {
      const shares = guardedBy(guard);
      if (shares) graph.replace(guard.output, shares);
    }
  },
};
