import { addDepthwise, uniformAffine } from '../graph/affine.js';
import type { Graph } from '../graph/graph.js';
import { asConv, isDepthwise } from '../graph/layer.js';
import type { Node } from '../graph/node.js';
import type { Target } from '../targets/targets.js';
import { amidConvs, isFeatureMap, liveNodes } from './rewrite.js';

function isDepthwiseLayer(node: Node | undefined): boolean {
  const conv = asConv(node);
  return conv !== undefined && isDepthwise(conv) && !conv.node.helper;
}

/**
 * Puts a 1×1 depthwise Conv before the Sigmoid of a SiLU, so that each channel of x can have its own scale.
 * It costs a pass over the map, so only beside a depthwise layer, where channels differ most.
 */
export function lowerSiluGates(graph: Graph, target: Target): void {
  const inside = amidConvs(graph, target);
  for (const sigmoid of liveNodes(graph, 'Sigmoid')) {
    const [x, mul] = [sigmoid.input, sigmoid.output.soleConsumer];
    if (mul?.op !== 'Mul' || !inside.has(mul) || !mul.inputs.includes(x) || !x.shape || !isFeatureMap(x)) continue;
    if (![x.producer, ...mul.output.consumers].some(isDepthwiseLayer)) continue;
    sigmoid.setInput(0, addDepthwise(graph, x, uniformAffine(x.shape[1]), `${sigmoid.label}_gate`));
  }
}
