import { parseJsonRecords } from './json-records.js';
import { type ChatMessage, parseChatMessages } from './messages.js';
import { parseTableRecords } from './table-records.js';
import { chooseTextFields, KNOWN_TEXT_FIELD_NAMES } from './text-fields.js';

/** One sample of a text file: a text, or a pair such as a question and its passage. */
export interface TextEntry {
  /** From 1. */
  line: number;
  text: string;
  second?: string;
}

export interface EntryOptions {
  /** The fields that the user names. */
  textField?: readonly string[];
  /** Absent where the model has no chat template. */
  chat?(messages: readonly ChatMessage[]): string;
}

/** The samples of a file, and in plain words what was read of it. */
export function parseTextEntries(
  file: string,
  lines: readonly string[],
  { textField, chat }: EntryOptions = {},
): { entries: TextEntry[]; read: string } {
  const names = [...KNOWN_TEXT_FIELD_NAMES, ...(textField ?? [])].map((name) => name.toLowerCase());
  const records =
    parseJsonRecords(file, lines) ?? parseTableRecords(file, lines, (cell) => names.includes(cell.toLowerCase()));
  const untemplated = chat ? ', without the chat template' : '';
  if (!records?.rows.length) {
    const entries = lines.flatMap((text, at) => (text.trim() && !records ? [{ line: at + 1, text }] : []));
    return { entries, read: `each line${untemplated}` };
  }
  const chosen = chooseTextFields(file, records, textField);
  const asText = (value: unknown): string | undefined => {
    const messages = parseChatMessages(value);
    if (messages) return chat?.(messages) ?? messages.map(({ content }) => content).join('\n');
    return typeof value === 'string' && value.trim() ? value : undefined;
  };
  const entries = records.rows.flatMap(({ line, fields }) => {
    const [text, second] = chosen.map((name) => asText(fields[name]));
    return text === undefined ? [] : [{ line, text, second }];
  });
  const what = chosen.map((name) => (/^\d+$/.test(name) ? `column ${name}` : `the field "${name}"`)).join(' with ');
  const templated = chat ? ', through the chat template' : ', as plain text since the model has no chat template';
  return { entries, read: what + (parseChatMessages(records.rows[0].fields[chosen[0]]) ? templated : untemplated) };
}
