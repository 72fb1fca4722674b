/** The registry of quantization schemes. */

import type { LayerConfig } from '../../common/api/plan.js';
import { required } from '../../common/errors.js';
import type { LayerTag } from '../../ir/graph/layer-tag.js';
import { FP16 } from './fp16.js';
import { FP32 } from './fp32.js';
import type { Scheme } from './scheme.js';
import { W4_GROUP } from './w4-group.js';
import { W8 } from './w8.js';
import { W8_GROUP } from './w8-group.js';
import { W8A8_DYNAMIC } from './w8a8-dynamic.js';
import { W8A8_STATIC } from './w8a8-static.js';
import { W8A16_STATIC } from './w8a16-static.js';

/**
 * All schemes. A layer of a model that carries no record of its plan is reported under the first scheme that recognizes
 * it.
 */
export const SCHEMES: readonly Scheme[] = [FP32, FP16, W8, W8A8_STATIC, W8A16_STATIC, W8A8_DYNAMIC, W8_GROUP, W4_GROUP];

/** Returns the scheme of this name, or undefined if there is none. */
export const findScheme = (name: unknown): Scheme | undefined => SCHEMES.find((scheme) => scheme.name === name);

/** Returns the scheme of a configuration that has been validated. */
export const getScheme = ({ scheme }: LayerConfig): Scheme => required(findScheme(scheme), `scheme ${scheme}`);

/** Returns the tag for a node that computes these layers with this configuration. */
export function createLayerTag(names: readonly string[], config?: LayerConfig): LayerTag {
  return { names, config, weightStorage: config && getScheme(config).weightStorage };
}
