/** The settings under which a model from quantization-aware training (QAT) can keep its scales. */

import type { Settings } from '../../backends/targets/settings.js';
import { TARGETS } from '../../backends/targets/targets.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { QuantizeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { fuseGelu } from '../../passes/lower/activations/fuse-gelu.js';
import { fuseHardSwish } from '../../passes/lower/activations/fuse-hard-swish.js';
import { hoistTrainedQuantizers } from '../../passes/lower/activations/hoist-trained-quantizers.js';
import { lowerAffines } from '../../passes/lower/activations/lower-affines.js';
import { lowerRequantizations } from '../../passes/lower/activations/lower-requantizations.js';
import { foldShuffles } from '../../passes/lower/channels/fold-shuffles.js';
import { fuseChannelShuffles } from '../../passes/lower/channels/fuse-channel-shuffles.js';
import { mergeGroups } from '../../passes/lower/channels/merge-groups.js';
import { padChannels } from '../../passes/lower/channels/pad-channels.js';
import { padFirstLayer } from '../../passes/lower/first-layers/pad-first-layer.js';
import { spaceToDepth } from '../../passes/lower/first-layers/space-to-depth.js';
import { unrollFirstLayer } from '../../passes/lower/first-layers/unroll-first-layer.js';
import { lowerAveragePools } from '../../passes/lower/resampling/lower-average-pools.js';
import { lowerConvTransposes } from '../../passes/lower/resampling/lower-conv-transposes.js';
import { shareReshapeShapes } from '../../passes/lower/transformers/share-reshape-shapes.js';
import type { Rewrite } from '../../passes/rewrite.js';
import { foldAffinesBack } from '../../passes/simplify/fold-affines.js';
import { globalizePools } from '../../passes/simplify/globalize-pools.js';
import { normalizeGemms } from '../../passes/simplify/normalize-gemms.js';
import { SIMPLIFICATIONS } from '../../passes/simplify/simplifications.js';
import { resizeInNchwc } from '../qdq/emit/float/resize-in-nchwc.js';
import { separateLookups } from '../qdq/emit/separate-lookups.js';
import { tileGates } from '../qdq/emit/tile-gates.js';
import { INT8_MAX } from '../rounding/limits.js';
import { REWRITE_NAMES } from '../schemes/rewrite-order.js';
import type { Scheme } from '../schemes/scheme.js';

/**
 * The rewrites that suit trained scales. They move or pad values, or scale whole output channels of a weight. The others
 * mix weights that have different scales, or change the tensors that the trained quantizers round.
 */
const SCALE_PRESERVING_REWRITES: readonly Pick<Rewrite, 'name'>[] = [
  ...SIMPLIFICATIONS,
  normalizeGemms,
  globalizePools,
  foldAffinesBack,
  fuseGelu,
  fuseHardSwish,
  fuseChannelShuffles,
  foldShuffles,
  shareReshapeShapes,
  hoistTrainedQuantizers,
  lowerConvTransposes,
  lowerAveragePools,
  lowerAffines,
  lowerRequantizations,
  mergeGroups,
  padChannels,
  unrollFirstLayer,
  spaceToDepth,
  padFirstLayer,
  resizeInNchwc,
  tileGates,
  separateLookups,
];

/** Returns the settings for a QAT graph, which skip every rewrite that would lose a trained scale. */
export function withScalePreservingRewrites(settings: Settings): Settings {
  const unsafeNames = REWRITE_NAMES.filter((name) => !SCALE_PRESERVING_REWRITES.some((safe) => safe.name === name));
  return { ...settings, skippedRewrites: [...settings.skippedRewrites, ...unsafeNames] };
}

function createConflictError(modelName: string, problem: string, remedy: string): KenosisError {
  return new KenosisError(
    'invalid-option',
    `${modelName} has scales from quantization-aware training, which ${problem}. ${remedy}, or pass the FP32 model.`,
  );
}

/**
 * Checks the options that decide a QAT model's scheme.
 *
 * @throws KenosisError `invalid-option` if one of them would discard the trained scales.
 */
export function checkQatOptions(modelName: string, options: QuantizeOptions): void {
  const { target = DEFAULTS.target, precision, dtypes } = options;
  if (TARGETS[target].qdqCoverage !== 'layers')
    throw createConflictError(modelName, `--target ${target} cannot keep`, 'Choose another target');
  let flag: string | undefined;
  if (precision === 'int4' || precision === 'fp16') flag = `--precision ${precision}`;
  else if (dtypes) flag = '--dtypes';
  if (flag) throw createConflictError(modelName, `${flag} cannot keep`, 'Leave that flag out');
}

/**
 * Checks that the imported scales of a graph suit the target and the flags.
 *
 * @throws KenosisError `invalid-option` if they do not.
 */
export function checkTrainedScales(modelName: string, graph: Graph, settings: Settings): void {
  const { target, targetName, perTensor } = settings;
  const nodes = graph.nodes();
  const exceedsInt8 = ({ trainedQuantizer: quantizer }: Node): boolean =>
    quantizer !== undefined && (quantizer.minLevel < -INT8_MAX - 1 || quantizer.maxLevel > INT8_MAX);
  if (target.requiresSymmetricInt8 && nodes.some(exceedsInt8))
    throw createConflictError(
      modelName,
      `are not the symmetric int8 that --target ${targetName} needs`,
      'Train with symmetric int8 activations, choose another target',
    );
  if (settings.naive)
    throw createConflictError(
      modelName,
      'leave no naive placement to compare',
      'Quantize it with the default placement',
    );
  if (perTensor && nodes.some(({ layer }) => new Set(layer?.trainedScales).size > 1))
    throw createConflictError(modelName, 'are per channel', 'Leave --per-tensor out');
}

/**
 * Checks that the leading scheme of a QAT graph writes Q/DQ pairs. That of a text generator does not.
 *
 * @throws KenosisError `invalid-option` if it does not.
 */
export function checkQatSchemes(modelName: string, [leading]: readonly Scheme[]): void {
  if (leading.weightStorage !== 'int8')
    throw createConflictError(modelName, `${leading.description} cannot keep`, 'Pass --precision weights');
}
