/** The registry of quantization schemes. */

import { DYNAMIC_INT8 } from './dynamic-int8.js';
import { FLOAT16 } from './fp16.js';
import { INT4_GROUP_WISE, INT4_GROUP_WISE_ALL_PARTS } from './int4-group-wise.js';
import { INT8_GROUP_WISE } from './int8-group-wise.js';
import { NPU_MIXED_PRECISION } from './npu/mixed-precision.js';
import type { Scheme } from './scheme.js';
import { STATIC_QDQ } from './static-qdq.js';
import { INT8_WEIGHTS_FLOAT_COMPUTE } from './weight-only.js';

/**
 * All schemes in order of preference. The first two apply only to their own target or `--precision`. Of the others,
 * earlier ones run faster and later ones give smaller files. Each graph of a model gets the first scheme
 * that applies to it. Later schemes are tried to meet a size limit or an accuracy target.
 */
export const SCHEMES: readonly Scheme[] = [
  NPU_MIXED_PRECISION,
  FLOAT16,
  STATIC_QDQ,
  DYNAMIC_INT8,
  INT8_GROUP_WISE,
  INT8_WEIGHTS_FLOAT_COMPUTE,
  INT4_GROUP_WISE,
  // The last resort for a size limit: int4 also for the graphs whose input is mostly padding, such as Whisper's
  // encoder. `INT4_GROUP_WISE` leaves those graphs out, because 4 bits harm their accuracy.
  INT4_GROUP_WISE_ALL_PARTS,
];
