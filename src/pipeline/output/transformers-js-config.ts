import { basename } from 'node:path';
import { readJson } from '../../common/json.js';
import { asFields, type Fields } from '../../data/configs/fields.js';

const KEY = 'transformers.js_config';

/** transformers.js looks for a graph's weights under this name. */
export const getHubDataPath = (graph: string): string => `${graph}_data`;

function parsed(path: string): Fields | undefined {
  try {
    return asFields(readJson(path));
  } catch {
    return undefined;
  }
}

/**
 * transformers.js picks a file's suffix by the `dtype` in config.json, and `fp32` is the one that means no suffix. A folder with variants names none.
 * Nothing, where the config is not plain JSON, and is better copied as it is.
 */
export function updateTransformersJsConfig(
  path: string,
  withData: readonly string[],
  hasPlainNames: boolean,
): Uint8Array | undefined {
  const config = parsed(path);
  if (!config) return undefined;
  const stated = asFields(config[KEY]);
  const external = Object.fromEntries(withData.map((graph) => [basename(graph), 1]));
  // Every KV cache here is float32, whatever the variant.
  const loading = {
    dtype: hasPlainNames ? 'fp32' : undefined,
    ...(!hasPlainNames && { kv_cache_dtype: undefined }),
    use_external_data_format: withData.length ? external : false,
  };
  // A device's own settings win over the general ones.
  const byDevice = Object.entries(asFields(stated.device_config)).map(([device, settings]) => [
    device,
    Object.fromEntries(Object.entries(asFields(settings)).filter(([key]) => !(key in loading))),
  ]);
  const own = { ...stated, ...loading, ...(byDevice.length > 0 && { device_config: Object.fromEntries(byDevice) }) };
  return Buffer.from(`${JSON.stringify({ ...config, [KEY]: own }, null, 2)}\n`);
}
