;;; Driver for emacs --batch; editors_test.go describes the exchange.  -*- lexical-binding: t -*-

;; As in an interactive Emacs that works outside the temporary folder.
(setq backup-enable-predicate (lambda (_name) t)
      write-region-inhibit-fsync nil)

;; Emacs puts a backup here when it cannot make one beside the file.
(make-directory user-emacs-directory t)

(defun driver-save (addition)
  (unless (verify-visited-file-modtime)
    (error "Changed on disk"))
  (goto-char (point-max))
  (insert-file-contents addition)
  (unless (eq (file-locked-p buffer-file-name) t)
    (error "No lock file"))
  (save-buffer))

(find-file (pop command-line-args-left))
(message "READY")
(let (addition)
  (while (not (equal (setq addition (read-from-minibuffer "")) "quit"))
    (condition-case failure
        (progn (driver-save addition) (message "RESULT "))
      (error (message "RESULT %s" (error-message-string failure))))))
