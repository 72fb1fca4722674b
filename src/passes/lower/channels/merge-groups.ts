import {
  type ConvSizes,
  type CostModel,
  estimateIntegerConvTime,
  estimateKernelTime,
  getConvSizes,
} from '../../../backends/targets/costs.js';
import { usesLowerings } from '../../../backends/targets/settings.js';
import type { Graph } from '../../../ir/graph/graph.js';
import {
  asConv,
  createLazyTensor,
  firstInputChannel,
  isDepthwise,
  type Layer,
  setWeights,
} from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { findFollowingActivation } from '../../../ir/operators.js';
import { liveInt8Nodes, type Rewrite } from '../../rewrite.js';

/** Into how many dense Convs a grouped one is best split, and the time then. No split is the Conv as it is. */
export function findCheapestGrouping(conv: ConvSizes, costs: CostModel): { parts?: number; cost: number } {
  const { inputs, outputs, groups, pixels } = conv;
  const options = Array.from({ length: groups }, (_, i) => i + 1)
    .filter((parts) => groups % parts === 0)
    .map((parts) => {
      const dense = estimateIntegerConvTime(costs, {
        ...conv,
        inputs: inputs / parts,
        outputs: outputs / parts,
        groups: 1,
      });
      const copies =
        parts > 1 ? parts * estimateKernelTime(costs, 'integerCopy', (pixels * (inputs + outputs)) / parts) : 0;
      return { parts, cost: parts * dense + copies };
    });
  const best = options.reduce((a, b) => (b.cost < a.cost ? b : a));
  const own = estimateIntegerConvTime(costs, conv);
  return groups > 1 && best.cost < own ? best : { cost: own };
}

/** The weights of one of `parts` dense Convs, with zeros between the groups that it takes in. */
export function buildBlockDiagonalWeights(layer: Layer, part: number, parts: number): Tensor {
  const { weight, groups, groupInputs, taps } = layer;
  const outputs = layer.outputs / parts;
  const inputs = (groups * groupInputs) / parts;
  return createLazyTensor([outputs, inputs, ...weight.dims.slice(2)], () => {
    const source = weight.floats();
    const result = new Float32Array(outputs * inputs * taps);
    for (let o = 0; o < outputs; o++) {
      const from = (part * outputs + o) * groupInputs * taps;
      result.set(source.subarray(from, from + groupInputs * taps), (o * inputs + firstInputChannel(layer, o)) * taps);
    }
    return result;
  });
}

function denseParts(graph: Graph, layer: Layer, parts: number): Value[] {
  const { node, outputs } = layer;
  const sizes = new Array<number>(parts).fill((layer.groups * layer.groupInputs) / parts);
  return graph.split(node.input, sizes, 1).map((x, part) => {
    const conv = graph.add('Conv', [x], { ...Object.fromEntries(node.attributes), group: 1 }, `${node.id}_part`);
    Object.assign(conv, { name: conv.id, splitFromLabel: node.label });
    const bias = layer.bias?.floats().subarray((part * outputs) / parts, ((part + 1) * outputs) / parts);
    setWeights(graph, conv, buildBlockDiagonalWeights(layer, part, parts), bias);
    return conv.output;
  });
}

/** Grouped Convs never get the fast kernel. Neighbouring groups merge into dense Convs, between a Split and a Concat. */
export const mergeGroups: Rewrite = {
  name: 'merge-groups',
  isEnabled: usesLowerings,
  apply(graph, { target }) {
    for (const node of liveInt8Nodes(graph, 'Conv')) {
      const layer = asConv(node);
      if (!layer || layer.groups === 1 || isDepthwise(layer)) continue;
      const { parts } = findCheapestGrouping(getConvSizes(layer), target.costs);
      if (parts === 1) {
        setWeights(graph, node, buildBlockDiagonalWeights(layer, 0, 1));
        node.set({ group: 1 });
      } else if (parts) {
        const rectifier = findFollowingActivation(node, ['Relu']);
        const results = denseParts(graph, layer, parts).map((y) =>
          rectifier ? graph.op(rectifier.type, [y, ...rectifier.inputs.slice(1)]) : y,
        );
        graph.replace((rectifier ?? node).output, graph.op('Concat', results, { axis: 1 }));
      }
    }
  },
};
