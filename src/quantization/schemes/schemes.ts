import { DYNAMIC_INT8 } from './dynamic-int8.js';
import { FLOAT16 } from './fp16.js';
import { FOUR_BIT_BLOCKS, FOUR_BITS_THROUGHOUT } from './int4-group-wise.js';
import { EIGHT_BIT_BLOCKS } from './int8-group-wise.js';
import { MIXED_WIDTHS } from './npu/mixed-precision.js';
import type { Scheme } from './scheme.js';
import { STATIC_QDQ } from './static-qdq.js';
import { WEIGHT_ONLY } from './weight-only.js';

/** From the fastest to the smallest. A part gets the first that takes it, and a later one only for a size or a budget. */
export const SCHEMES: readonly Scheme[] = [
  MIXED_WIDTHS,
  FLOAT16,
  STATIC_QDQ,
  DYNAMIC_INT8,
  EIGHT_BIT_BLOCKS,
  WEIGHT_ONLY,
  FOUR_BIT_BLOCKS,
  FOUR_BITS_THROUGHOUT,
];
