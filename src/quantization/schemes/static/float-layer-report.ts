/**
 * Tells the user which layers static quantization left in float and why, and warns if the runtime leaves others in
 * float. A *layer* is a Conv, a MatMul or a similar node. A *part* is one graph of the model.
 */

import type { FloatRegion, KernelCounts } from '../../../common/api/measures.js';
import type { RunSummary } from '../../../common/api/results.js';
import { sum } from '../../../common/math.js';
import { auditLayers } from '../../../evaluation/kernels/audit.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { type FloatReason, getFloatReason, staysFloat } from '../../../ir/graph/precision.js';
import { isLayer, WEIGHTED_OPS } from '../../../ir/operators.js';
import { estimateFloatTime } from '../../allocation/estimates/node-costs.js';
import { findNestedLayers } from '../../prepare/check-model.js';
import type { CalibratedPart } from './quantize-part.js';

/**
 * The fields of the run's summary that say which layers compute in float and why, and on an NPU how many layers have
 * 8-bit and 16-bit activations.
 */
export interface LayerReport extends Pick<RunSummary, 'floatLayers' | 'floatRegions' | 'layerWidths'> {
  /** The layers that stay in float to meet an accuracy target. */
  keptForAccuracyTarget?: {
    layers: string[];
    /** The estimated FP32 time of these layers, in nanoseconds. */
    cost: number;
    /** The estimated FP32 time of all layers, in nanoseconds. */
    totalCost: number;
  };
}

/**
 * The wording of each `FloatReason` (why a node that could run in int8 stays in float) in the summary, as in "2 layers
 * (to protect accuracy)". A *target* is the runtime and hardware, and an *accuracy target* is the user's minimum
 * accuracy.
 */
export const REASON_TEXTS: Record<FloatReason, string> = {
  speed: 'INT8 is no faster there',
  accuracy: 'to protect accuracy',
  accuracyTarget: 'to meet the accuracy target',
  requested: 'as --precision requests',
  pinned: 'as --layer or --plan requests',
  target: 'the target has no integer kernels',
  emptyInput: 'the input was empty on most samples',
  size: 'static quantization would exceed --max-size',
  exact: 'outputs near zero need full precision',
  masked: 'a mask fill value does not fit an INT8 range',
  anomalies: 'anomalies lie outside any calibrated range',
  durations: 'to keep the predicted durations exact',
  untrained: 'training left the weights in float',
  missingScale: 'training gave the input or output no scale',
};

function describeFloatReason(node: Node): string {
  if (node.excluded) return 'excluded';
  if (!node.inputs[1]?.constant) return 'no weights, as in attention';
  const reason = getFloatReason(node);
  return reason ? REASON_TEXTS[reason] : 'no INT8 kernel supports this configuration';
}

/** Whether a layer is marked as float, and is not one that its own scheme quantizes. */
const isInFloat = (node: Node): boolean => staysFloat(node) && node.layer?.weightStorage !== 'custom';

/** Groups consecutive layers that stay in float for the same reason. */
function groupIntoFloatRegions(layers: readonly Node[]): FloatRegion[] {
  const regions: FloatRegion[] = [];
  for (const [index, node] of layers.entries()) {
    if (!isInFloat(node)) continue;
    const sharesReasonWithPrevious =
      index > 0 && isInFloat(layers[index - 1]) && getFloatReason(layers[index - 1]) === getFloatReason(node);
    const currentRegion = sharesReasonWithPrevious ? regions.at(-1) : undefined;
    if (currentRegion) {
      currentRegion.last = node.displayName;
      currentRegion.layers += 1;
    } else {
      regions.push({ first: node.displayName, last: node.displayName, layers: 1, reason: describeFloatReason(node) });
    }
  }
  return regions;
}

/** Lists the layers of a calibrated graph that compute in float, including those inside control flow. */
export function reportFloatLayers({ calibratedGraph, placement, settings }: CalibratedPart): LayerReport {
  const layers = calibratedGraph.graph.nodes().filter(isLayer);
  const floatLayers = layers.filter(({ id }) => !placement.integerLayers.has(id));
  const floatForAccuracyTarget = layers.filter((node) => getFloatReason(node) === 'accuracyTarget');
  const sumFloatTime = (nodes: readonly Node[]): number =>
    sum(nodes.map((node) => estimateFloatTime(node, settings.target.costs)));
  return {
    floatLayers: [
      ...floatLayers.map((node) => ({
        name: node.displayName,
        operator: node.type,
        reason: describeFloatReason(node),
      })),
      ...findNestedLayers(calibratedGraph.graph),
    ],
    floatRegions: groupIntoFloatRegions(layers.filter(({ inputs }) => inputs[1]?.constant)),
    keptForAccuracyTarget: {
      layers: floatForAccuracyTarget.map(({ displayName }) => displayName),
      // These are the estimated FP32 times, in nanoseconds, of the listed layers and of all layers.
      cost: sumFloatTime(floatForAccuracyTarget),
      totalCost: sumFloatTime(layers),
    },
  };
}

/**
 * Warns if ONNX Runtime fails to fuse some quantized layers into int8 kernels, and so runs them in float.
 * @param kernels The number of kernels of each kind that the runtime uses for `model`.
 */
export async function warnOfUnfusedLayers(
  model: Graph,
  kernels: KernelCounts,
  { placement, calibratedGraph, settings, job }: CalibratedPart,
): Promise<void> {
  const isPlannedInFloat = (node: Node): boolean =>
    node.isStandardDomain && WEIGHTED_OPS.has(node.type) && !placement.integerLayers.has(node.id);
  const plannedFloatCount = calibratedGraph.graph.nodes().filter(isPlannedInFloat).length;
  const actualFloatCount = kernels.floatConvs + kernels.floatMatMuls + (kernels.operators.ConvTranspose ?? 0);
  // ONNX Runtime fuses a Conv only if its output has a Q/DQ pair. A graph for a runtime that needs no such pair lacks
  // those pairs, so ONNX Runtime's kernel counts do not apply to it.
  if (actualFloatCount <= plannedFloatCount || !settings.target.convNeedsOutputPair) return;

  // A later rewrite may split an attention MatMul into one per head, which also raises the float count. So the layers
  // that were meant to be int8 are looked up by name among the layers that run in float.
  const int8LayerNames = new Set([...placement.integerLayers].map((id) => calibratedGraph.graph.node(id).displayName));
  const unfusedCount = (await auditLayers(model)).floatLayers.filter(({ name }) => int8LayerNames.has(name)).length;
  if (unfusedCount > 0)
    job.warn(
      `ONNX Runtime leaves ${unfusedCount} of the quantized layers in float. \`kenosis inspect\` on the result says why.`,
    );
}
