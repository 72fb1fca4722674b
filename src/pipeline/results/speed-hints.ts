/** Finds the flags that would make a quantized encoder faster, and warns if `--skip-padding` could not be followed. */

import type { QuantizeResult } from '../../common/api/results.js';
import { canSkipPaddingWithZeros, skipPadding } from '../../passes/lower/padding/skip-padding.js';
import { supportsAttentionOperators } from '../../passes/lower/transformers/attention-patterns.js';
import {
  fusesEncoderAttention,
  matchEncoderAttention,
} from '../../passes/lower/transformers/fuse-encoder-attention.js';
import { hasGemmForm } from '../../quantization/prepare/prepared-model.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import type { QuantizedModel } from '../search/trial.js';

/** Returns the result's `speedHints`, if there are any. */
export function summarizeSpeedHints(
  { builds, graphs }: QuantizedModel,
  { settings, job }: RunContext,
): Pick<QuantizeResult, 'speedHints'> {
  const encoders = builds.flatMap(({ prepared }) => (hasGemmForm(prepared.schemes) ? prepared.simplified.graph : []));
  const skipsPadding = graphs.some(({ history }) => history.some(({ name }) => name === skipPadding.name));
  if (settings.skipPadding && !skipsPadding)
    job.warn(
      '--skip-padding saves no time here. It needs a CPU, 8-bit layers, and a graph that provably masks its padding.',
    );

  const speedHints: string[] = [];
  if (!settings.skipPadding && !skipsPadding && encoders.some((graph) => canSkipPaddingWithZeros(graph, settings)))
    speedHints.push('--skip-padding computes only the real tokens of a padded batch, and writes zeros for the rest');
  const couldFuseAttention = supportsAttentionOperators(settings) && !fusesEncoderAttention(settings);
  if (couldFuseAttention && encoders.some((graph) => graph.nodes().some(matchEncoderAttention)))
    speedHints.push('--min-runtime 1.25 fuses attention, which saves a few per cent of the time');
  return speedHints.length ? { speedHints } : {};
}
