/** Chooses where a command writes if neither `-o` nor the config says. The library itself writes nothing by default. */

import { basename, dirname, join, resolve } from 'node:path';
import type { QuantizeOptions } from '../common/api/options.js';
import { isFolder } from '../common/files.js';
import { parseHubReference } from '../models/hub/reference.js';
import { applyConfig } from '../pipeline/config-file.js';
import type { LibraryCall } from './messages.js';

/** Matches a path inside the Hugging Face cache (`models--OWNER--NAME/snapshots/…`), and captures NAME. */
const HUB_CACHE_PATH = /models--(?:[^\\/]*--)?([^\\/]+)(?:[\\/]snapshots|$)/;

/**
 * Returns the output path for a run without `-o`: beside the model, with the suffix "int4" or "fp16" for those values
 * of `--precision`, and "int8" for any other. Under `--dtypes`, which writes several precisions in the Hugging Face
 * Hub's folder layout, the suffix is "hub".
 */
function getDefaultOutputPath(model: string, { precision, dtypes }: QuantizeOptions): string {
  const precisionSuffix = precision === 'int4' || precision === 'fp16' ? precision : 'int8';
  const suffix = dtypes ? 'hub' : precisionSuffix;
  const { repo, file } = parseHubReference(model) ?? {};
  if (repo) return file ? `${basename(repo)}-${basename(file, '.onnx')}.${suffix}.onnx` : `${basename(repo)}-${suffix}`;
  // Only Hugging Face's tools may change their cache, so a cached model's result goes to the working folder.
  const cachedModelName = HUB_CACHE_PATH.exec(resolve(model))?.[1];
  if (isFolder(model))
    return cachedModelName
      ? `${cachedModelName}-${suffix}`
      : join(model, '..', `${basename(resolve(model))}-${suffix}`);
  const path = cachedModelName ? `${cachedModelName}-${basename(model)}` : model;
  return `${path.replace(/\.onnx$/i, '')}.${suffix}.onnx`;
}

/** Returns a call's options with its default output, if it needs one. */
export async function withDefaultOutput({ command, models: [model], options }: LibraryCall): Promise<object> {
  if (command !== 'quantize' && command !== 'ablate') return options;
  const configuredOptions = await applyConfig<QuantizeOptions>(command, options);
  if (configuredOptions.output !== undefined) return options;
  if (command === 'ablate')
    return { ...options, output: parseHubReference(String(model)) ? '.' : dirname(String(model)) };
  // A path that the user did not choose may replace only a file that Kenosis wrote.
  const { overwrite = false } = configuredOptions;
  return { ...options, output: getDefaultOutputPath(String(model), configuredOptions), overwrite };
}
