import { addDepthwise, affinesAfter, asAffine, compose, variableInput } from '../graph/affine.js';
import type { Graph } from '../graph/graph.js';
import type { Target } from '../targets/targets.js';
import { amidConvs, isFeatureMap, liveNodes } from './rewrite.js';

/** Affine steps that no Conv absorbed become one 1×1 depthwise Conv, which fuses and takes in the Relu after it. */
export function lowerAffines(graph: Graph, target: Target): void {
  const inside = amidConvs(graph, target);
  for (const node of liveNodes(graph)) {
    const [first, x] = [asAffine(node, 1), variableInput(node)];
    if (!first || !x || !inside.has(node) || !isFeatureMap(x)) continue;
    const { affine, end } = affinesAfter(node.output, 1);
    graph.replace(end, addDepthwise(graph, x, compose(first, affine), `${node.label}_affine`));
  }
}
