/** The common form into which JSON and tabular files of texts are parsed. */

import type { JsonObject } from '../configs/fields.js';

/** One row of a file. Nested fields have names such as "data.text", and unnamed columns are numbered from 1. */
export interface TextRecord {
  /** The row's line, or its position in a JSON array, from 1. */
  line: number;
  fields: JsonObject;
}

/** The rows of one file. */
export interface TextRecordSet {
  rows: TextRecord[];
  /**
   * Whether two unnamed columns of text may be read as a text pair, such as a question and its passage. That holds for
   * JSON arrays and tab-separated lines, but not for CSV, where a comma may just be part of one text.
   */
  mayHoldPairs: boolean;
}
