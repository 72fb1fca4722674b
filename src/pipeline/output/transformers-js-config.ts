/** Updates the section of a model's config.json that tells transformers.js which files to load. */

import { basename } from 'node:path';
import { readJson } from '../../common/json.js';
import { asJsonObject, type JsonObject } from '../../data/configs/fields.js';

const SECTION_KEY = 'transformers.js_config';

/** Returns the path at which transformers.js looks for a graph's external data. */
export const getTransformersJsDataPath = (graphPath: string): string => `${graphPath}_data`;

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
 * @param isSingleVariant Whether the folder holds one model under the unsuffixed file names. transformers.js picks a
 *   file's suffix by `dtype`, and `fp32` means no suffix. A folder with several *variants*, that is copies of the
 *   model in different precisions, sets no `dtype`.
 */
export function updateTransformersJsConfig(
  path: string,
  graphsWithDataFile: readonly string[],
  isSingleVariant: boolean,
): Uint8Array | undefined {
  const config = tryReadJsonObject(path);
  if (!config) return undefined;
  const oldSection = asJsonObject(config[SECTION_KEY]);
  // transformers.js needs the number of external data files of each graph, by its file name.
  const dataFileCounts = Object.fromEntries(graphsWithDataFile.map((graph) => [basename(graph), 1]));
  // A key that is set to undefined is removed from the JSON.
  const overrides = {
    dtype: isSingleVariant ? 'fp32' : undefined,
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
  return Buffer.from(`${JSON.stringify({ ...config, [SECTION_KEY]: newSection }, null, 2)}\n`);
}
