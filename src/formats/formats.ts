import { DYNAMIC_INT8 } from './dynamic-int8.js';
import { EIGHT_BIT_BLOCKS } from './eight-bit-blocks.js';
import { FLOAT16 } from './float16.js';
import type { Format } from './format.js';
import { FOUR_BIT_BLOCKS, FOUR_BITS_THROUGHOUT } from './four-bit-blocks.js';
import { MIXED_WIDTHS } from './npu/mixed-widths.js';
import { STATIC_QDQ } from './static-qdq.js';
import { WEIGHT_ONLY } from './weight-only.js';

/** From the fastest to the smallest. A part gets the first that takes it, and a later one only for a size or a budget. */
export const FORMATS: readonly Format[] = [
  MIXED_WIDTHS,
  FLOAT16,
  STATIC_QDQ,
  DYNAMIC_INT8,
  EIGHT_BIT_BLOCKS,
  WEIGHT_ONLY,
  FOUR_BIT_BLOCKS,
  FOUR_BITS_THROUGHOUT,
];
