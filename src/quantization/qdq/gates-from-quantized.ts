import type { Graph } from '../../ir/graph/graph.js';
import { asConv, biasOrZeros } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { clipBounds } from '../../ir/operators.js';
import { matchGatedActivation } from '../../passes/patterns/gated-activations.js';
import type { DerivedGate, Placement, QuantParams } from './qdq-plan.js';

/** A HardSwish whose gate, Clip(slope · x + offset), is the same in every channel. */
export interface UniformGate {
  input: Value;
  clip: Node;
  slope: number;
  offset: number;
  ceiling: number;
}

export function findUniformGates(graph: Graph, placement: Placement): UniformGate[] {
  return graph.nodes().flatMap((mul) => {
    const gate = placement.integerNodes.has(mul.results[0]?.name) ? matchGatedActivation(mul) : undefined;
    const conv = asConv(gate?.steps[0]);
    const clip = gate?.steps[1];
    const bounds = clipBounds(clip);
    if (
      gate?.steps.length !== 2 ||
      !conv?.node.isElementwiseConv ||
      !clip ||
      bounds?.[0] !== 0 ||
      !Number.isFinite(bounds[1])
    )
      return [];
    const isShared = conv.node.output.soleConsumer !== clip || clip.output.soleConsumer !== mul;
    if (!placement.integerLayers.has(conv.node.id) || isShared) return [];
    const slopes = conv.weight.floats();
    const offsets = biasOrZeros(conv);
    const uniform = slopes.every((slope) => slope === slopes[0]) && offsets.every((offset) => offset === offsets[0]);
    const found = { input: gate.x, clip, slope: slopes[0], offset: offsets[0], ceiling: bounds[1] };
    return uniform && found.slope > 0 && found.offset > 0 ? [found] : [];
  });
}

/** With fewer codes between the gate's foot and zero, snapping the scale to them costs too much. */
const LEAST_CODES = 6;

/**
 * A uniform gate needs no arithmetic. Once x's grid has a code at the gate's foot, the gate is x's own codes, clipped
 * and read back on another grid. This adjusts those grids in place.
 */
export function deriveGatesFromInputs(
  graph: Graph,
  placement: Placement,
  grids: Map<string, QuantParams>,
): Map<string, DerivedGate> {
  const rereads = new Map<string, DerivedGate>();
  for (const { input: x, clip, slope, offset, ceiling } of findUniformGates(graph, placement)) {
    const grid = grids.get(x.name);
    if (grid?.type !== 'uint8' || [...grids.values()].filter((other) => other === grid).length > 1) continue;
    const foot = offset / slope;
    const codes = Math.floor(foot / grid.scale + 1e-3);
    const width = (codes * ceiling) / offset;
    if (codes < LEAST_CODES || codes > grid.zeroPoint || Math.abs(width - Math.round(width)) > 0.01) continue;
    const scale = Math.fround(foot / codes);
    const low = grid.zeroPoint - codes;
    grids.set(x.name, { ...grid, scale });
    grids.set(clip.id, { type: 'uint8', scale: Math.fround(slope * scale), zeroPoint: low });
    rereads.set(clip.id, { source: x.name, low, high: Math.min(255, low + Math.round(width)) });
  }
  return rereads;
}
