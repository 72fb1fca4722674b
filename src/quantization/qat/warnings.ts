/** Tells the user where a written model departs from what quantization-aware training specified. */

import type { Node } from '../../ir/graph/node.js';
import { getFloatReason } from '../../ir/graph/precision.js';
import { isLayer } from '../../ir/operators.js';
import type { RequantizationCause } from '../qdq/qdq-plan.js';
import type { CalibratedPart } from '../schemes/static/quantize-part.js';

/** Warns of layers that lack a scale, and of trained weights that had to be rounded again. */
export function warnOfLostTraining({ calibratedGraph: { graph, weights }, job }: CalibratedPart): void {
  const layers = graph.nodes().filter(isLayer);
  const describe = (nodes: readonly Node[]): string => {
    const names = [...new Set(nodes.map(({ displayName }) => displayName))];
    return names.length > 1 ? `${names.length} layers, such as "${names[0]}"` : `"${names[0]}"`;
  };

  const unscaled = layers.filter((node) => getFloatReason(node) === 'missingScale');
  if (unscaled.length)
    job.warn(
      `Training gave no scale to the input or output of ${describe(unscaled)}, so the arithmetic there stays in float. Pass --calib to calibrate those tensors.`,
    );

  const listRequantized = (cause: RequantizationCause): Node[] =>
    layers.filter(({ id }) => weights.get(id)?.requantizedFor === cause);
  const saturating = listRequantized('saturation');
  if (saturating.length)
    job.warn(
      `Rounded some trained weights again in ${describe(saturating)}, because they could overflow on x64 CPUs without VNNI. If the model will not run on those, --target cpu-vnni keeps them exactly.`,
    );
  const misfitting = listRequantized('levels');
  if (misfitting.length)
    job.warn(
      `Rounded some trained weights again in ${describe(misfitting)}, because int8 kernels cannot hold them. Symmetric scales, per tensor or per output channel, are kept exactly.`,
    );
}
