/** Says how a quantized Hugging Face folder loads in transformers.js. */

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { findFirstTransformersJs } from '../../backends/targets/runtime-versions.js';
import { CHOICES } from '../../common/api/choices.js';
import type { QuantizeResult } from '../../common/api/results.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';

/** Returns the result's `transformersJs`, if the model is a Hugging Face folder for a target that transformers.js can run. */
export function summarizeBrowserUse(
  { folder, needs }: Pick<QuantizeResult, 'folder' | 'needs'>,
  { model, settings: { target, targetName } }: RunContext,
): Pick<QuantizeResult, 'transformersJs'> {
  const isHuggingFaceFolder = model.folder !== undefined && existsSync(join(model.folder, 'config.json'));
  if (!folder || !isHuggingFaceFolder || !(target.runsInBrowser || targetName.startsWith('cpu'))) return {};
  const remedy = `quantize again with --dtypes ${CHOICES.dtype.join(',')}${target.runsInBrowser ? ' in place of --target' : ''}`;
  if (dirname(folder.graphs[0]) !== 'onnx')
    return { transformersJs: [`transformers.js cannot load this layout. For that, ${remedy}`] };

  const version = needs && findFirstTransformersJs(needs.runtime);
  if (needs && !version) return { transformersJs: [`transformers.js does not have ONNX Runtime ${needs.runtime} yet`] };
  const client = version ? `transformers.js ${version} or later` : 'transformers.js';
  const loads = `${client} loads it${target.runsInBrowser ? '' : ' in Node'} if no dtype is named`;
  return {
    transformersJs: [loads, `For ${target.runsInBrowser ? '' : 'a browser, or for '}a dtype such as 'q8', ${remedy}`],
  };
}
