import type { Fields } from '../configs/fields.js';

/** One row of a file of texts. Nested fields have names such as "data.text", and unnamed columns go by their numbers, from 1. */
export interface TextRecord {
  /** From 1. In a JSON array, its place there. */
  line: number;
  fields: Fields;
}

export interface Records {
  rows: TextRecord[];
  /** Two unnamed columns of text are a pair, as in tab-separated lines and JSON arrays. A comma may just be part of one text. */
  mayHoldPairs: boolean;
}
