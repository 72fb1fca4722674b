import { KenosisError } from '../../support/errors.js';

/** One sample of a text file: a text, or a pair such as a question and its passage. */
export interface Entry {
  /** From 1. */
  line: number;
  text: string;
  second?: string;
}

/** Fields that are about a text, and are not one. */
const NO_TEXT = /(^|_)(id|idx|label|labels|score|answer|answers|title|url|source|lang|language)$/i;

function textsInJson(line: string): string[] {
  let value: unknown;
  try {
    value = JSON.parse(line);
  } catch {
    return [];
  }
  const isRecord = typeof value === 'object' && value !== null;
  const fields = Object.entries(isRecord ? Object(value) : [value]).filter(([key]) => !NO_TEXT.test(key));
  return fields.flatMap(([, field]) => (typeof field === 'string' ? [field] : []));
}

/** A file is pairs where every line has a tab. Cells after the second, such as labels, are passed over. */
export function entriesIn(name: string, lines: readonly string[]): Entry[] {
  const filled = lines.flatMap((text, at) => (text.trim() ? [{ line: at + 1, text }] : []));
  if (/\.(jsonl|ndjson)$/i.test(name)) {
    return filled.map(({ line, text: json }) => {
      const [text, second] = textsInJson(json);
      if (text !== undefined) return { line, text, second };
      const remedy = 'Give each line as {"text": "…"}, or as ["question", "passage"] for a pair';
      throw new KenosisError('invalid-data', `Line ${line} of ${name} is not JSON with a text in it. ${remedy}.`);
    });
  }
  if (!filled.every(({ text }) => text.trim().includes('\t'))) return filled;
  return filled.map(({ line, text: cells }) => {
    const [text, second] = cells.trim().split('\t');
    return { line, text, second };
  });
}
