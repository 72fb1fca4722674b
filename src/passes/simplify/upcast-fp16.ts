import type { Graph } from '../../ir/graph/graph.js';
import { createLazyTensor } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import { countingMatches } from '../pass.js';
import type { Rewrite } from '../rewrite.js';

/** Whether the node works just the same on float32. Those that we cannot see into keep their float16. */
function widens(node: Node | undefined): node is Node {
  return node?.isStandardDomain === true && !node.opaque && !/Sequence|Optional|QuantizeLinear|Bitcast/.test(node.type);
}

const widened = (tensor: Tensor): Tensor => createLazyTensor(tensor.dims, () => tensor.floats());

function widenAttributes(node: Node): void {
  for (const [name, attribute] of node.attributes) {
    const namesType = (name === 'to' || name === 'dtype') && node.number(name, 0) === DATA_TYPES.float16;
    if (namesType) node.set({ [name]: DATA_TYPES.float32 });
    if ('tensor' in attribute && attribute.tensor.type === 'float16')
      node.set({ [name]: { tensor: widened(attribute.tensor) } });
  }
}

/** The float32 twin of a value that has to stay float16 for some reader. */
function twinOf(graph: Graph, value: Value): Value {
  if (value.constant) return graph.constant(widened(value.constant), value.name);
  if (!widens(value.producer)) return graph.op('Cast', [value], { to: DATA_TYPES.float32 }, value.name);
  graph.insertAfterProducer(value, (wide) => graph.op('Cast', [wide], { to: DATA_TYPES.float16 }), value.name);
  return value.producer.input;
}

/** A float16 model computes in float32 inside, as the CPU does in any case. Its inputs and outputs stay as they are. */
export const upcastFp16: Rewrite = {
  name: 'upcast-fp16',
  apply(graph) {
    const halves = graph.values().filter(({ type }) => type === 'float16');
    if (!halves.length) return;
    for (const node of graph.nodes().filter(widens)) widenAttributes(node);
    for (const value of countingMatches(graph, halves)) {
      const readers = [...value.consumers].filter(widens);
      const free = !value.pinned && readers.length === value.consumers.size;
      if (free && widens(value.producer)) {
        // Inference keeps the old type behind an operator that it has no rule for.
        value.type = 'float32';
        continue;
      }
      if (free && value.constant) {
        value.setConstant(widened(value.constant));
        continue;
      }
      const twin = Object.assign(twinOf(graph, value), { type: 'float32' });
      for (const reader of readers) reader.replaceInput(value, twin);
    }
  },
};
