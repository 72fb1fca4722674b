/** Updates the configs of a model's folder, so that transformers.js finds its graphs and its chat template. */

import { existsSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { readJson } from '../../common/json.js';
import { asJsonObject, type JsonObject } from '../../data/configs/fields.js';

const SECTION_KEY = 'transformers.js_config';

/** Returns the path at which transformers.js looks for a graph's external data. */
export const getTransformersJsDataPath = (graphPath: string): string => `${graphPath}_data`;

const encodeJson = (value: JsonObject): Uint8Array => Buffer.from(`${JSON.stringify(value, null, 2)}\n`);

function tryReadJsonObject(path: string): JsonObject | undefined {
  try {
    return asJsonObject(readJson(path));
  } catch {
    return undefined;
  }
}

/**
 * Returns the new contents of a config.json, or undefined if it is not strict JSON and should be copied unchanged.
 *
 * @param graphsWithDataFile The paths of the written graphs that have an external data file.
 * @param dtypes The *variants* that the folder holds, which are copies of the model in different precisions. transformers.js
 *   picks a file's suffix by `dtype`, and `fp32` means no suffix, whatever the file holds.
 */
export function updateTransformersJsConfig(
  path: string,
  graphsWithDataFile: readonly string[],
  dtypes: readonly string[],
): Uint8Array | undefined {
  const config = tryReadJsonObject(path);
  if (!config) return undefined;
  const isSingleVariant = dtypes.length === 1;
  const oldSection = asJsonObject(config[SECTION_KEY]);
  // transformers.js needs the number of external data files of each graph, by its file name.
  const dataFileCounts = Object.fromEntries(graphsWithDataFile.map((graph) => [basename(graph), 1]));
  // A key that is set to undefined is removed from the JSON.
  const overrides = {
    dtype: isSingleVariant ? dtypes[0] : dtypes.find((dtype) => dtype === oldSection.dtype),
    // All the variants that Kenosis writes keep a float32 KV cache. That is transformers.js's default, so the key is removed.
    ...(!isSingleVariant && { kv_cache_dtype: undefined }),
    use_external_data_format: graphsWithDataFile.length ? dataFileCounts : false,
  };
  // Per-device settings take precedence in transformers.js, so the overridden keys are removed from them.
  const deviceEntries = Object.entries(asJsonObject(oldSection.device_config)).map(([device, settings]) => [
    device,
    Object.fromEntries(Object.entries(asJsonObject(settings)).filter(([key]) => !(key in overrides))),
  ]);
  const newSection = {
    ...oldSection,
    ...overrides,
    ...(deviceEntries.length > 0 && { device_config: Object.fromEntries(deviceEntries) }),
  };
  return encodeJson({ ...config, [SECTION_KEY]: newSection });
}

/**
 * Returns the new contents of a tokenizer_config.json, with the template of the chat_template.jinja beside it. transformers.js
 * does not read that file for a tokenizer. Returns undefined if the config should be copied unchanged.
 */
export function embedChatTemplate(path: string): Uint8Array | undefined {
  const templatePath = join(dirname(path), 'chat_template.jinja');
  const config = existsSync(templatePath) ? tryReadJsonObject(path) : undefined;
  return config && encodeJson({ ...config, chat_template: readFileSync(templatePath, 'utf8') });
}
