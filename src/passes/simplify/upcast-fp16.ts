/**
 * Converts a float16 model to float32 internally, since the quantizer works on float32 and the CPU computes in it
 * anyway. The graph's inputs and outputs keep their types, with a Cast next to each.
 */

import type { Graph } from '../../ir/graph/graph.js';
import { createLazyTensor } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import { iterateAndLogEditCount } from '../pass.js';
import type { Rewrite } from '../rewrite.js';

/**
 * Returns whether a node can switch to float32. Custom operators, nodes with subgraphs and type-sensitive operators
 * cannot.
 */
function canUpcast(node: Node | undefined): node is Node {
  return (
    node?.isStandardDomain === true &&
    !node.mayHaveSubgraphs &&
    !/Sequence|Optional|QuantizeLinear|Bitcast/.test(node.type)
  );
}

const toFloat32 = (tensor: Tensor): Tensor => createLazyTensor(tensor.dims, () => tensor.floats());

/** Converts the attributes that name the float16 type, such as a Cast's `to`, or that hold a float16 tensor. */
function upcastAttributes(node: Node): void {
  for (const [name, attribute] of node.attributes) {
    const namesFp16 = (name === 'to' || name === 'dtype') && node.number(name, 0) === DATA_TYPES.float16;
    if (namesFp16) node.setAttributes({ [name]: DATA_TYPES.float32 });
    if ('tensor' in attribute && attribute.tensor.type === 'float16') {
      node.setAttributes({ [name]: { tensor: toFloat32(attribute.tensor) } });
    }
  }
}

/**
 * Returns a float32 version of a value that must itself stay float16, either because it is a graph input, a graph
 * output or read by a subgraph, or because its producer or a consumer cannot switch to float32.
 */
function addFloat32Version(graph: Graph, value: Value): Value {
  if (value.constant) return graph.constant(toFloat32(value.constant), value.name);
  if (!canUpcast(value.producer)) return graph.op('Cast', [value], { to: DATA_TYPES.float32 }, value.name);
  // The producer now outputs float32, so a Cast restores the float16 value, and that Cast's input is the result.
  graph.insertAfterProducer(value, (fp32) => graph.op('Cast', [fp32], { to: DATA_TYPES.float16 }), value.name);
  return value.producer.input;
}

/** Switches every node that allows it from float16 to float32. */
export const upcastFp16: Rewrite = {
  name: 'upcast-fp16',
  apply(graph) {
    const fp16Values = graph.values().filter(({ type }) => type === 'float16');
    if (!fp16Values.length) return;
    for (const node of graph.nodes().filter(canUpcast)) upcastAttributes(node);
    for (const value of iterateAndLogEditCount(graph, fp16Values)) {
      const upcastConsumers = [...value.consumers].filter(canUpcast);
      const isOnlyReadAsFp32 = !value.isVisibleOutsideGraph && upcastConsumers.length === value.consumers.size;
      if (isOnlyReadAsFp32 && canUpcast(value.producer)) {
        // The type is set here because shape inference keeps the old type after an operator that it has no rule for.
        value.type = 'float32';
      } else if (isOnlyReadAsFp32 && value.constant) {
        value.setConstant(toFloat32(value.constant));
      } else {
        const fp32Value = addFloat32Version(graph, value);
        fp32Value.type = 'float32';
        for (const consumer of upcastConsumers) consumer.replaceInput(value, fp32Value);
      }
    }
  },
};
