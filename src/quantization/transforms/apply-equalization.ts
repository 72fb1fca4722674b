import { required } from '../../common/errors.js';
import { type Affine, addAffine, composeAffines, invertAffine, isIdentityAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { absorbAffines, asLayer, setWeights } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { clipBounds } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import type { Pass } from '../../passes/pass.js';
import type { ChannelMap } from './trace-channels.js';

/** For each tensor that is stored otherwise than as its true values, the map from those to what is stored. */
export type ChannelTransforms = Map<string, Affine & { axis: number }>;

export function createChannelTransforms(
  map: ChannelMap,
  gains: Float64Array,
  shifts: ReadonlyMap<string, Float64Array>,
): ChannelTransforms {
  const entries = [...map.tensors].map(([name, { axis, classes }]): [string, Affine & { axis: number }] => {
    const scale = Float64Array.from(classes, (id) => gains[id]);
    return [name, { axis, scale, shift: scale.map((gain, c) => -gain * (shifts.get(name)?.[c] ?? 0)) }];
  });
  return new Map(entries.filter(([, affine]) => !isIdentityAffine(affine)));
}

function encodeNormalization(graph: Graph, node: Node, encoding: Affine): void {
  const scale = Float64Array.from(required(node.inputs[1]?.constant, 'scale').floats());
  const shift = Float64Array.from(node.inputs[2]?.constant?.floats() ?? scale.map(() => 0));
  const both = composeAffines({ scale, shift }, encoding);
  setWeights(graph, node, Tensor.from('float32', both.scale), both.shift);
}

function encode(graph: Graph, map: ChannelMap, encodings: ChannelTransforms): void {
  const decoding = (name: string): Affine | undefined => {
    const encoding = encodings.get(name);
    return encoding && invertAffine(encoding);
  };
  for (const node of graph.nodes()) {
    const layer = asLayer(node);
    if (layer) {
      const before = decoding(node.input.name);
      const after = encodings.get(node.id);
      if (before || after) absorbAffines(graph, layer, { before, after });
    } else if (node.op === 'LayerNormalization' && encodings.has(node.id)) {
      encodeNormalization(graph, node, required(encodings.get(node.id), 'encoding'));
    }
  }
  for (const { input, output, axis, affine } of map.floatAffines) {
    const steps = [decoding(input), affine, encodings.get(output)].filter((step) => step !== undefined);
    if (steps.length === 1 && !isIdentityAffine(affine)) continue;
    const x = graph.value(input);
    const whole = steps.reduce(composeAffines);
    graph.replace(
      graph.value(output),
      isIdentityAffine(whole) ? graph.op('Identity', [x]) : addAffine(graph, x, whole, axis),
    );
  }
  const decoded = new Map<string, Value>();
  for (const { tensor, reader } of map.inverseTransforms) {
    const affine = decoding(tensor);
    if (!affine) continue;
    const value = graph.value(tensor);
    const restored = decoded.get(tensor) ?? addAffine(graph, value, affine, map.tensors.get(tensor)?.axis ?? 0);
    decoded.set(tensor, restored);
    graph.value(reader).producer?.replaceInput(value, restored);
  }
  graph.prune();
  inferShapes(graph);
}

/** Makes producers write these encodings and readers undo them. Tensors keep their names. */
export function createEqualizationPass(map: ChannelMap, encodings: ChannelTransforms): Pass {
  return {
    name: 'encode-channels',
    apply(graph) {
      encode(graph, map, encodings);
      return encodings.size;
    },
  };
}

/** Under a gain, a channel meets a Clip's ceiling early. Short of that, encoding keeps the graph's function. */
export function preservesFunction(graph: Graph, encodings: ChannelTransforms): boolean {
  const isCapped = (name: string): boolean => {
    const ceiling = clipBounds(graph.find(name)?.producer)?.[1] ?? Infinity;
    return ceiling > 0 && ceiling < Infinity;
  };
  return ![...encodings.keys()].some(isCapped);
}
