/** Extracts the texts of a file, which may be plain text with one sample on each line, a table or JSON. */

import { parseJsonRecords } from './json-records.js';
import { type ChatMessage, parseChatMessages } from './messages.js';
import { parseTableRecords } from './table-records.js';
import { chooseTextFields, KNOWN_TEXT_FIELD_NAMES } from './text-fields.js';

/** One sample of a text file: a text, or a pair such as a question and its passage. */
export interface TextEntry {
  /** The sample's line, or its position in a JSON array, from 1. */
  line: number;
  text: string;
  /** The second text, if the sample is a pair. */
  second?: string;
}

/** The options of `parseTextEntries`. */
export interface EntryOptions {
  /** The field that holds the text, or the two fields of a pair, from `--text-field`. */
  textField?: readonly string[];
  /**
   * The function that renders a conversation as one text, with the model's chat template. Absent if the model has no
   * template.
   */
  renderChat?(messages: readonly ChatMessage[]): string;
}

/**
 * Returns a file's samples, and a `description` for the user of where in the file they were found, such as 'each line'
 * or 'column 2'.
 */
export function parseTextEntries(
  file: string,
  lines: readonly string[],
  { textField, renderChat }: EntryOptions = {},
): { entries: TextEntry[]; description: string } {
  const knownFieldNames = [...KNOWN_TEXT_FIELD_NAMES, ...(textField ?? [])].map((name) => name.toLowerCase());
  const records =
    parseJsonRecords(file, lines) ??
    parseTableRecords(file, lines, (cell) => knownFieldNames.includes(cell.toLowerCase()));
  const plainTextNote = renderChat ? ', without the chat template' : '';
  if (!records?.rows.length) {
    const entries = lines.flatMap((text, index) => (text.trim() && !records ? [{ line: index + 1, text }] : []));
    return { entries, description: `each line${plainTextNote}` };
  }
  const textFields = chooseTextFields(file, records, textField);
  const asText = (value: unknown): string | undefined => {
    const messages = parseChatMessages(value);
    if (messages) return renderChat?.(messages) ?? messages.map(({ content }) => content).join('\n');
    return typeof value === 'string' && value.trim() ? value : undefined;
  };
  const entries = records.rows.flatMap(({ line, fields }) => {
    const [text, second] = textFields.map((name) => asText(fields[name]));
    return text === undefined ? [] : [{ line, text, second }];
  });
  const fieldDescription = textFields
    .map((name) => (/^\d+$/.test(name) ? `column ${name}` : `the field "${name}"`))
    .join(' with ');
  const conversationNote = renderChat
    ? ', through the chat template'
    : ', as plain text since the model has no chat template';
  return {
    entries,
    description:
      fieldDescription + (parseChatMessages(records.rows[0].fields[textFields[0]]) ? conversationNote : plainTextNote),
  };
}
